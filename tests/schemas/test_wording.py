"""Every kind of alert reads as a sentence, in the demo's terminal too."""

from typing import get_args

import pytest

from foreband.demo import data
from foreband.demo.subscriber import Subscriber
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.messages import AlertKind, to_milliseconds
from foreband.schemas.wording import alert_sentence
from foreband.stream.core.cleaning.covariate_faults import Fault
from foreband.stream.core.detection.drift import SIGNALS
from foreband.stream.encoding.alerts import alert

SETTINGS = ForecastSettings(step="30min", unit="MW")
RISK = {"capacity": 39500.0, "probability": 0.2062, "target_time": "2026-07-11T15:30:00Z"}
CASES = [
    ("spike", {"value": 371230.4, "expected": 0.000123456},
     "A reading of 371,230 MW is far from the expected 0.00012346 MW."),
    ("spike", {"value": 1e300}, "A reading of 1e+300 MW is far outside the usual range."),
    ("level_shift", {"value": -1234.56},
     "The readings have moved to a new level, and are now at -1,234.6 MW."),
    ("stuck", {"value": -0.0, "steps": 48.0}, "The reading has stayed at 0 MW for 24 hours."),
    ("silent", {"silent_seconds": 5403.2}, "No reading has come for 90 minutes."),
    ("reset", {"cause": "the register fell"}, "The register fell."),
    ("sparse", {"cause": "many steps have no reading"}, "Many steps have no reading."),
    ("split_series", {"partition": 2.0, "cause": "it is on another too"},
     "The series was seen on partition 2, and it is on another too."),
    ("covariate", {"covariate": "wind", "fault": "frozen"},
     "The covariate wind has stopped moving."),
    ("drift", {"signal": "level", "surprise": 2.33},
     "The trend moves faster than it used to (2.3 standard deviations above the usual)."),
    ("capacity", RISK,
     "The chance of passing the limit of 39,500 MW is 21% at 2026-07-11 15:30 UTC."),
    ("capacity",
     RISK | {"capacity": -4.0, "probability": 1.0, "direction": "reverse", "excess": 1.234,
             "day": "2026-07-11"},
     "In the schedule for 2026-07-11, the chance of falling below the lower limit of -4 MW is over "
     "99% at 2026-07-11 15:30 UTC. The overload would be about 1.2 MW."),
]  # fmt: skip


def said(kind, **evidence):
    return alert_sentence(alert("default", "a", 0, kind, **evidence), SETTINGS)


@pytest.mark.parametrize(("kind", "evidence", "sentence"), CASES)
def test_an_alert_is_a_sentence_with_units(kind, evidence, sentence):
    assert said(kind, **evidence) == sentence


def test_every_kind_signal_and_fault_has_words_of_its_own():
    assert {kind for kind, *_ in CASES} == set(get_args(AlertKind))
    assert len({said("drift", signal=each, surprise=3) for each in SIGNALS}) == len(SIGNALS)
    faults = [each.name.lower() for each in Fault if each]
    assert len({said("covariate", covariate="x", fault=each) for each in faults}) == len(faults)


def test_the_demo_prints_the_same_sentence(capsys):
    scenario = data.water_flow()
    stuck = alert("default", "a", to_milliseconds(scenario.live_from), "stuck", value=9.5, steps=6)
    Subscriber(scenario).on_alert(stuck)
    assert capsys.readouterr().out.endswith(
        "in a. The reading has stayed at 9.5 l/s for 6 hours.\n"
    )
