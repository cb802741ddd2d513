import pytest
from pydantic import ValidationError

from foreband.schemas.errors import SettingsError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.manifest import Manifest

MANIFEST = Manifest(recipe="r", step="1d", horizon=7, levels=(0.5,), inputs={}, min=0, max=9)


def test_equal_settings_compare_equal():
    written = ForecastSettings(step="60min", coverages=(0.9, 0.5, 0.9), country="au-vic")
    assert written == ForecastSettings(step="1h", coverages=(0.5, 0.9), country="AU-VIC")


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"timezone": "Paris"}, "not a time zone"),
        ({"timezone": "../UTC"}, "not a time zone"),
        ({"country": "XX"}, "no holidays"),
        ({"coverages": (90,)}, "0.01 to 0.999"),
        ({"min": 2, "max": 2}, "must be below"),
        ({"max": float("inf")}, "finite"),
        ({"known": ("t",), "past": ("t",)}, "only once"),
        ({"cumulative": True, "aggregate": "sum"}, "cumulative"),
        ({"model": "../m"}, "letters, digits"),
        ({"grace": "soon"}, "not a length of time"),
    ],
)
def test_refusals_name_the_cause(given, cause):
    with pytest.raises(ValidationError, match=cause):
        ForecastSettings(**given)


def test_a_model_fills_in_only_what_was_left_unsaid():
    settings = ForecastSettings(step="24h", max=5).for_model(MANIFEST)
    assert (settings.step, settings.horizon, settings.min, settings.max) == ("1d", 7, 0, 5)


def test_contradicting_a_model_is_refused():
    with pytest.raises(SettingsError, match="trained with horizon 7, not 24"):
        ForecastSettings(horizon=24).for_model(MANIFEST)
