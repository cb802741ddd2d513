import json

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from foreband.schemas.messages import Forecast
from foreband.stream.encoding import numbers
from tests.stream.piping import Run, lines, load


def text_of(values, scale):
    (text,) = numbers.write(np.array(values, float)[None, :, None], np.array([scale]), [0], [b"]"])
    return bytes(text)


@settings(deadline=None)
@given(st.lists(st.integers(1 - 10**15, 10**15 - 1), min_size=1, max_size=4), st.integers(1, 15))
def test_rounded_numbers_are_written_exactly_and_briefly(wholes, decimals):
    values = [whole / 10**decimals for whole in wholes]
    shortest = (np.format_float_positional(value, trim="0") for value in values)
    assert text_of(values, 2 * 10.0 ** (5 - decimals)).decode() == ",".join(shortest) + "]"


@settings(deadline=None)
@given(st.lists(st.floats(), min_size=1, max_size=3), st.floats(1e-150, 1e150))
def test_any_other_number_is_written_exactly_or_not_at_all(values, scale):
    text = text_of(values, scale)
    assert not text or json.loads(b"[" + text) == values


@pytest.mark.parametrize("unit", [1e-30, 1e-3, 1, 1e6, 1e30])
def test_a_message_holds_the_quantiles_at_any_size(unit):
    name, limit = 'a "\\ é', 110 * unit * (1 - 2**-40)
    sent = lines(unit * load(60), name) + lines(-unit * load(60), "b")
    run = Run(sent, horizon=5, max=limit, capacity=100 * unit, unit='"\0,')
    (issued,) = run.issued
    assert (issued.quantiles == limit).any()
    for n, text in enumerate(run.result.forecasts):
        forecast = msgspec.json.decode(text, type=Forecast)
        lower = [interval.lower for interval in reversed(forecast.intervals)]
        found = [*lower, forecast.median, *(interval.upper for interval in forecast.intervals)]
        assert found == issued.quantiles[n].T.tolist()
        assert forecast.exceedance.probability == issued.detections.risks.chances[0, n].tolist()
        assert (forecast.series, forecast.unit) == (name if n < 60 else "b", '"\0,')
