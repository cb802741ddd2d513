import asyncio

from foreband.arrays import NEVER
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.messages import Covariates, Reading
from foreband.schemas.step import HOUR
from foreband.training.data.history import History
from foreband.training.retraining.topic_history import Sample, read_history
from tests.system.harness import Deployment


def test_a_large_fleet_is_thinned_to_whole_series():
    sample = Sample(ForecastSettings(), most=1000)
    for hour in range(100):
        for series in range(50):
            sample.add_reading(Reading(f"meter-{series}", hour * HOUR, 1.0))
    counts = sample.table().readings["series"].value_counts()
    assert set(counts) == {100}
    assert 500 < counts.sum() <= 1000


def test_covariates_keep_the_time_at_which_they_became_known():
    settings = ForecastSettings(known=("heat",))
    sample = Sample(settings)
    sample.add_reading(Reading("a", HOUR, None, {"heat": 3.0, "unused": 1.0}))
    sample.add_covariates(Covariates(2 * HOUR, {"heat": 4.0}))
    sample.add_covariates(Covariates(2 * HOUR, {"heat": 5.0}, "another model's"))
    assert set(History(sample.table(), settings).forecaster().store) == {
        ("a", "heat", HOUR, HOUR + 1, 3.0),
        (None, "heat", 2 * HOUR, NEVER, 4.0),
    }


def test_sources_that_share_a_key_are_named_as_the_worker_named_them(kafka, tmp_path):
    start, service = 480_000, Deployment(kafka, tmp_path)
    # South is separated by a reading from before the span, and reports first within it.
    points = [("north", 0, 1), ("south", 0, 2), ("south", 1, 2), ("north", 1, 1)]
    service.publish(
        ("readings", b"k", f"power,site={site} value={value} {(start + h) * HOUR}000000".encode())
        for site, h, value in points
    )
    bounds = (start + 1) * HOUR, (start + 2) * HOUR
    table = asyncio.run(read_history(service.settings, service.settings.group(), *bounds))
    assert table.readings[["series", "value"]].values.tolist() == [
        ["k", 1],
        ["power,site=south", 2],
    ]
