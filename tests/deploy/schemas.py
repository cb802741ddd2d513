"""Validators made from the published files, as a subscriber would make them."""

import json

from jsonschema import Draft7Validator, Draft202012Validator

from tests.deploy.tools import ROOT

_SAMPLE = 300
"""Of a long topic, about so many records are checked, evenly spread."""


def published(name):
    return json.loads((ROOT / "docs" / "schemas" / name).read_text())


def validator(message):
    schema = published(f"{message}.schema.json")
    return Draft202012Validator(schema, format_checker=Draft202012Validator.FORMAT_CHECKER)


def check_records(topic, records):
    """Kafka records must fit the JSON Schema, and AsyncAPI's payload and headers."""
    api = published("asyncapi.json")
    ((name, message),) = api["channels"][topic]["messages"].items()
    payload, headers = (
        Draft7Validator(
            message.get(part, {}) | {"components": api["components"]},
            format_checker=Draft7Validator.FORMAT_CHECKER,
        )
        for part in ("payload", "headers")
    )
    schema = validator(name)
    records = [record for record in records if record.value is not None]  # not the tombstones
    assert records, f"there is nothing on {topic}"
    for record in records[:: len(records) // _SAMPLE + 1]:
        schema.validate(json.loads(record.value))
        payload.validate(json.loads(record.value))
        headers.validate({key: value.decode() for key, value in record.headers})
