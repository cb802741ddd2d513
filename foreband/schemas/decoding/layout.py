"""Find the series, time, value and covariates among the fields of an Avro record."""

from typing import Any

from foreband.schemas.decoding.fields import (
    read_covariates,
    read_name,
    read_number,
    read_time,
)
from foreband.schemas.decoding.reasons import MALFORMED, MISSING_FIELD, excerpt
from foreband.schemas.errors import RecordError
from foreband.schemas.settings import InputSettings, Limits

_ABSENT = object()
_NO_COVARIATES = ("series", "time", "group", "available_at")


class Layout:
    """The places of a reading's fields in an Avro record, as dotted paths from the settings."""

    def __init__(self, input: InputSettings, limits: Limits) -> None:
        self._limits, self._unit = limits, input.time_unit
        self._paths = {
            "series": input.series_field,
            "time": input.time_field,
            "value": input.value_field,
        }
        self._steps = {role: path.split(".") for role, path in self._paths.items()}

    def series(self, record: dict[str, Any]) -> str | None:
        """Return the name of the record's series, or None if that field is absent or null."""
        found = _find(record, self._steps["series"])
        if found is None or found is _ABSENT:
            return None
        return read_name(found, self._paths["series"], self._limits)

    def measurement(self, record: dict[str, Any]) -> tuple[int, float | None, dict[str, float]]:
        """Return a reading's time (milliseconds since 1970), value and covariates."""
        time = read_time(self._required(record, "time"), self._paths["time"], self._unit)
        value = read_number(self._required(record, "value"), self._paths["value"])
        found = self._covariates(record, "series", "time", "value")
        return time, value, read_covariates(found, "covariates", self._limits)

    def plain_covariates(self, record: dict[str, Any]) -> dict[str, Any]:
        """Return a covariates record in the plain JSON form.

        Its series and time may be under their plain names, or at the paths set for readings.
        """
        plain = {name: record[name] for name in _NO_COVARIATES if name in record}
        for role in ("series", "time"):
            if (found := _find(record, self._steps[role])) is not _ABSENT:
                plain[role] = found
        return plain | {"covariates": self._covariates(record, "series", "time")}

    def key(self, content: object) -> object:
        """Return the series' name from a decoded key, which connectors often wrap in a record."""
        if not isinstance(content, dict):
            return content
        if len(content) == 1:
            return next(iter(content.values()))
        return content.get(self._steps["series"][-1], content)

    def _required(self, record: dict[str, Any], role: str) -> object:
        if (found := _find(record, self._steps[role])) is _ABSENT:
            fields = excerpt(", ".join(record))
            detail = f"the fields are {fields}; name the right one in input.{role}_field"
            raise RecordError(MISSING_FIELD, self._paths[role], detail)
        return found

    def _covariates(self, record: dict[str, Any], *roles: str) -> object:
        """Return the field `covariates`, or else all other numeric fields.

        Those are taken from the top level, and from the nested records that hold the `roles`.
        """
        fields = dict(record)
        for role in roles:
            *parents, _ = self._steps[role]
            if parents and isinstance(beside := _find(record, parents), dict):
                fields |= beside
        if "covariates" in fields:
            return {} if fields["covariates"] is None else fields["covariates"]
        for name in (*_NO_COVARIATES, *(self._steps[role][-1] for role in roles)):
            fields.pop(name, None)
        return {name: found for name, found in fields.items() if isinstance(found, int | float)}


def read_record(content: object) -> dict[str, Any]:
    """Return decoded Avro if it is a record, and else raise RecordError."""
    if not isinstance(content, dict):
        raise RecordError(MALFORMED, "record", f"expected an Avro record, found {excerpt(content)}")
    return content


def _find(found: object, steps: list[str]) -> object:
    for step in steps:
        if not isinstance(found, dict) or step not in found:
            return _ABSENT
        found = found[step]
    return found
