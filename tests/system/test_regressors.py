"""scikit-learn and LightGBM regressors in a worker, with real Kafka and Triton."""

import json

import numpy as np
import pytest
from lightgbm import LGBMRegressor
from sklearn.ensemble import HistGradientBoostingRegressor
from tritonclient.grpc import InferenceServerClient

import foreband
from tests.commands import run
from tests.frames import heated_load
from tests.system.harness import Deployment
from tests.system.test_recipes import quantiles


@pytest.mark.slow  # the recipes' contract runs a regressor on Triton in every run
def test_a_worker_serves_a_regressor_and_a_member_as_pipe_does(kafka, triton, tmp_path):
    frame, models = heated_load(300), tmp_path / "models"
    said = {"past": "temperature", "horizon": 1, "repository": models}
    foreband.train(frame, model=HistGradientBoostingRegressor(max_iter=5), name="trees", **said)
    foreband.train(frame, model=LGBMRegressor(n_estimators=5), name="light", **said)
    lines = [
        json.dumps(
            {"series": "a", "time": time.isoformat(), "value": load}
            | {"covariates": {"temperature": temperature}}
        )
        for time, load, temperature in heated_load(450)[300:].itertuples()
    ]

    said = {"model": "trees", "members": ["light"], "horizon": 1}
    said |= {"triton": triton.address, "inference": {"deadline_seconds": 60}}
    with Deployment(kafka, tmp_path, **said) as deployment:
        deployment.worker().ready()
        deployment.feed([("readings", b"a", line.encode()) for line in lines])
        served = [each for each in deployment.messages("forecasts") if each["status"] == "ok"]
    with InferenceServerClient(triton.address) as client:
        for name in ("trees", "light"):
            (counted,) = client.get_inference_statistics(name, "1").model_stats
            assert counted.inference_count >= len(served)

    flags = "--model", "trees", "--member", "light", "--repository", models
    piped = map(json.loads, run("pipe", *flags, stdin="\n".join(lines)).stdout.splitlines())
    piped = [each for each in piped if each["status"] == "ok"]
    assert len(served) == len(piped) > 50
    assert all(each["model"] == "trees" and not each.get("warnings") for each in served[-10:])
    np.testing.assert_allclose(*(list(map(quantiles, f)) for f in (served, piped)), rtol=1e-5)
