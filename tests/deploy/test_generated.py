"""The dashboards and the message schemas."""

import json
import re

import pytest

from deploy.generate import generated
from foreband.schemas.decoding import Decoder
from foreband.schemas.errors import RecordError
from foreband.schemas.settings import InputSettings, Limits
from tests.deploy.schemas import validator
from tests.deploy.tools import ROOT

TIME = "2026-03-01T12:00:00Z"
READING = {"series": "feeder-7", "time": TIME, "value": 412.5}
COVARIATES = {"time": TIME, "covariates": {"temperature": 5.0}}
DECODER = Decoder(InputSettings(), Limits())
DECODE = {"reading": DECODER.readings, "covariates": DECODER.covariates}


def test_the_committed_files_are_current():
    wanted = generated()
    found = {
        path: path.read_text() for folder in {p.parent for p in wanted} for path in folder.iterdir()
    }
    stale = [path.name for path in wanted | found if wanted.get(path) != found.get(path)]
    assert not stale, "run `python -m deploy.generate`"


@pytest.mark.parametrize(
    ("message", "record"),
    [
        ("reading", READING),
        ("reading", READING | {"value": None, "covariates": {"wind": None}, "more": 1}),
        ("reading", READING | {"series": "Zürich/7", "time": "2026-03-01T13:00:00.5+01:00"}),
        ("covariates", COVARIATES),
        ("covariates", COVARIATES | {"group": "solar", "available_at": TIME}),
        ("covariates", COVARIATES | {"series": "feeder-7", "available_at": None}),
    ],
)
def test_what_fits_an_input_schema_is_decoded(message, record):
    validator(message).validate(record)
    assert DECODE[message](json.dumps(record).encode())


@pytest.mark.parametrize(
    ("message", "record"),
    [
        ("reading", {"series": "feeder-7", "time": TIME}),
        ("reading", READING | {"time": "2026-03-01T12:00:00"}),
        ("reading", READING | {"series": ""}),
        ("reading", READING | {"series": "two\nlines"}),
        ("reading", READING | {"value": 1e101}),
        ("reading", READING | {"covariates": {"": 1}}),
        ("covariates", {"time": TIME}),
        ("covariates", COVARIATES | {"available_at": "2026-03-01"}),
    ],
)
def test_an_input_schema_refuses_what_the_decoder_does(message, record):
    assert not validator(message).is_valid(record)
    with pytest.raises(RecordError):
        DECODE[message](json.dumps(record).encode())


def test_the_examples_in_the_manual_fit_their_schemas():
    sections = (ROOT / "docs" / "messages.md").read_text().split("\n## ")
    examples = [
        (re.search(r"schemas/([\w-]+)\.schema\.json", section)[1], example)
        for section in sections
        for example in re.findall(r"```json\n(.+?)```", section, re.DOTALL)
    ]
    assert examples
    for message, example in examples:
        validator(message).validate(json.loads(example))
