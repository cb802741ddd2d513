"""Encodes a batch's rolling forecasts as JSON, by filling in templates.

Within a batch, messages differ in little but the series' name and the numbers. So a `Forecast` with
placeholders is encoded once for each combination of origin, model, status and warnings. Only the
placeholders are filled in for each series.
"""

from functools import cache
from itertools import chain
from typing import Any

import msgspec
import numpy as np

from foreband.schemas.messages import (
    FALLBACK,
    WARNINGS,
    Forecast,
    Interval,
    Status,
    to_datetime,
)
from foreband.stream.core.batches import Issued
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.encoding import numbers
from foreband.stream.encoding.exceedance import exceedance_fields
from foreband.stream.encoding.weights import place_names, rounded_weights, weights_by_name

_MARK = b"\0"
"""The byte that marks a placeholder. JSON escapes it, so it cannot occur in a name or a unit."""
_PLACEHOLDER: Any = msgspec.Raw(_MARK)
_encode = msgspec.json.Encoder().encode


def encode_forecasts(forecaster: Forecaster, issued: Issued) -> list[bytes]:
    """Return the JSON `Forecast` message of each origin in a batch, including stale ones.

    Totals and scenarios are added afterwards, by `outlooks.with_outlook`.
    """
    observed, middle = issued.observed, len(forecaster.settings.coverages)
    names = [observed.readings.series[i] for i in observed.advancing.tolist()]
    absent = issued.chosen.absent @ (1 << np.arange(issued.chosen.absent.shape[1]))
    columns = (
        each.tolist()
        for each in (observed.dates.origin, issued.source, issued.warm, issued.warnings, absent)
    )
    if not (kinds := list(zip(*columns, strict=True))):
        return []
    places = place_names(forecaster.settings, (each.key for each in issued.chosen.answers))
    weights = rounded_weights(issued.chosen.weights.mean(axis=1))
    template = cache(lambda kind: _template(forecaster, issued, places, *kind))
    order = [middle, *(middle + side * k for k in range(1, middle + 1) for side in (-1, 1))]
    # From the median on, the text between the numbers is the same in every template.
    separators = template(kinds[0])[3:]
    separators[-1] = separators[-1].removesuffix(b"}")
    texts = numbers.write(issued.quantiles, observed.origins.resolution, order, separators)
    further, encoded = None, []
    if risks := issued.detections.risks:
        further = exceedance_fields(risks, issued.outlook.any if issued.outlook else None)
    for n, (name, kind, text) in enumerate(zip(names, kinds, texts, strict=True)):
        start, about, labels, *_ = template(kind)
        shares = _encode(weights_by_name(places, weights[n])) if kind[1] >= 0 else b""
        pieces: list[bytes | memoryview] = [start, _encode(name), about, shares, labels, text]
        if not text:
            lists = (_encode(each)[1:-1] for each in issued.quantiles[n].T[order].tolist())
            pieces += chain.from_iterable(zip(lists, separators, strict=True))
        pieces += (b",", _encode(further[n])[1:]) if further and further[n] else (b"}",)
        encoded.append(b"".join(pieces))
    return encoded


def status_of(warm: bool, source: int) -> Status:
    """Return a message's status, given an origin's `Issued.warm` and `Issued.source`."""
    return "warming_up" if not warm else "fallback" if source < 0 else "ok"


def model_of(issued: Issued, source: int) -> tuple[str, int]:
    """Return the model's name and version for a value of `issued.source`. The fallback's is 0."""
    if source < 0:
        return FALLBACK, 0
    name, _, version = issued.chosen.answers[source].key.rpartition(":")
    return name, int(version)


def _template(
    forecaster: Forecaster,
    issued: Issued,
    places: list[str],
    line: int,
    source: int,
    warm: bool,
    warnings: int,
    absent: int,
) -> list[bytes]:
    """Return a template, as the pieces of text around its placeholders.

    The placeholders are the series, the weights, the median and each bound. `line` is the origin's
    index in `dates.time`, and `absent` has a bit for each of the members, whose names are `places`.
    """
    settings, (model, version) = forecaster.settings, model_of(issued, source)
    times = issued.observed.dates.time[line : line + 1 + settings.horizon].tolist()
    forecast = Forecast(
        schema_version=1,
        series=_PLACEHOLDER,
        issued_at=to_datetime(times[0]),
        step=forecaster.grid.step.iso,
        status=status_of(warm, source),
        model=model,
        model_version=version,
        warnings=[name for bit, name in enumerate(WARNINGS) if warnings >> bit & 1],
        target_times=[to_datetime(time) for time in times[1:]],
        median=[_PLACEHOLDER],
        intervals=[
            Interval(coverage, [_PLACEHOLDER], [_PLACEHOLDER]) for coverage in settings.coverages
        ],
        unit=settings.unit,
    )
    if settings.members:
        forecast.absent = [name for bit, name in enumerate(places) if absent >> bit & 1]
    if source >= 0:
        forecast.weights = _PLACEHOLDER
    pieces = _encode(forecast).split(_MARK)
    return pieces if source >= 0 else [pieces[0], b"", *pieces[1:]]
