"""What every recipe promises. One fit of each case serves all the checks."""

from contextlib import closing

import msgspec
import numpy as np
import pytest

from foreband.evaluation.scoring.baselines import baselines
from foreband.inference import OnnxBackend, TritonBackend
from foreband.schemas.settings import InferenceSettings
from foreband.training.recipes.assembly import assemble
from foreband.training.recipes.spec import builtin_names, merge, read_spec
from tests.training.recipes.trial import CASES, TESTED, ask, trial

PAPERS = [name for name in builtin_names() if name != "default"]


@pytest.fixture(params=CASES)
def fitted(request):
    return trial(request.param)


@pytest.mark.parametrize("name", PAPERS)
def test_a_recipe_has_a_case_its_texts_and_an_ablation_that_changes_it(name):
    spec = read_spec(name)
    assert name in CASES
    assert all(spec[text] for text in ("summary", "citation", "differs"))
    assert assemble(name, merge(spec, spec["ablation"])).spec != assemble(name, spec).spec


def test_later_data_changes_no_earlier_forecast(fitted):
    changed, same = fitted.frame.copy(), TESTED // 2
    settings = fitted.history.settings
    # What is known ahead may rightly be seen as far as the horizon.
    for column in changed:
        first = same - TESTED + (settings.horizon if column in settings.known else 0)
        changed.loc[changed.index[first:], column] += changed[column].std()
    before, after = fitted.run, fitted.replay(changed)
    earlier = before.slot < before.slot.min() + same
    for stage in ("model", "calibrated"):
        np.testing.assert_array_equal(before.stages[stage][earlier], after.stages[stage][earlier])
        assert not np.allclose(before.stages[stage][~earlier], after.stages[stage][~earlier])


def test_an_origin_alone_gets_the_same_answer_as_in_a_batch(fitted):
    with closing(OnnxBackend()) as backend:
        together = ask(backend, fitted.model, fitted.inputs)
        for line in (0, 4, 8):
            inputs = {name: values[line : line + 1] for name, values in fitted.inputs.items()}
            alone = ask(backend, fitted.model, inputs)
            np.testing.assert_allclose(alone[0], together[line], atol=1e-4, equal_nan=False)


def test_quantiles_are_finite_and_nested_even_for_flat_wild_or_masked_inputs(fitted):
    inputs = {name: values.copy() for name, values in fitted.inputs.items()}
    inputs["window"][0, 0] = 0
    inputs["window"][1, 0, -1] = 100
    if "covariates" in inputs:
        inputs["covariates"][2] = 0
        inputs["covariates"][3, :, 0] = 1e9
    with closing(OnnxBackend()) as backend:
        quantiles = ask(backend, fitted.model, inputs)
    assert np.isfinite(quantiles).all()
    assert (np.diff(quantiles) >= 0).all()
    assert (quantiles[4:, :, -1] > quantiles[4:, :, 0]).all()


def test_the_model_beats_the_naive_forecasts_on_its_planted_signal(fitted):
    run, horizon = fitted.run, fitted.history.settings.horizon
    values = fitted.frame["load"].to_numpy()[-TESTED:]
    actual = np.lib.stride_tricks.sliding_window_view(values[1:], horizon)
    ours = run.series == run.names.index("load")

    def error(quantiles):
        return np.abs(quantiles[ours][:-horizon, :, quantiles.shape[2] // 2] - actual).mean()

    assert not np.allclose(run.stages["model"], run.stages["fallback"])
    naive = min(map(error, baselines(fitted.history, run).values()))
    assert error(run.stages["model"]) < fitted.case.get("gain", 0.8) * naive


def test_the_manifest_holds_all_that_retraining_needs(fitted):
    manifest = fitted.model.manifest
    again = assemble(manifest.recipe, manifest.spec)
    assert [each.name for each in again.prepare] == [each.name for each in manifest.prepare]
    assert again.compensator == manifest.compensator
    assert msgspec.json.decode(msgspec.json.encode(again.spec)) == manifest.spec


def test_triton_gives_the_same_answer(fitted, triton):
    settings = InferenceSettings(deadline_seconds=30)
    with closing(TritonBackend(triton.address, settings)) as served, closing(OnnxBackend()) as own:
        served.load(fitted.model)
        found, expected = (ask(each, fitted.model, fitted.inputs) for each in (served, own))
    np.testing.assert_allclose(found, expected, atol=1e-5, equal_nan=False)
