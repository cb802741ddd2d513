"""A worker whose file of capacities changes under it."""

import pytest

from tests.system.harness import Deployment, readings, until


@pytest.mark.slow
def test_a_worker_follows_the_file_and_reports_a_bad_one(kafka, tmp_path):
    (path := tmp_path / "capacities.csv").write_text("series,capacity\na,100\n")
    with Deployment(kafka, tmp_path, capacities=str(path)) as deployment:
        worker = deployment.worker().ready()
        deployment.feed(readings(["a"], [0]))
        path.write_text("series,capacity\na,200\nb,200\n")
        until(lambda: worker.metric("capacities_series") == 2)
        deployment.feed(readings(["a"], [1]))
        path.write_text("series,capacity\na,much\n")
        (logged,) = until(lambda: worker.logged("the last good capacities stay in force"))
        assert "line 2" in logged["cause"] and worker.metric("capacities_unusable") == 1
        deployment.feed(readings(["a"], [2]))
        forecasts = deployment.messages("forecasts", "a")
        assert [each["exceedance"]["capacity"] for each in forecasts] == [100, 200, 200]
