"""Fitting a recipe to a history, scoring the result, and publishing it as a model version."""

import dataclasses
import logging

import numpy as np
from msgspec.structs import replace

from foreband import heap
from foreband.arrays import Singles
from foreband.inference import ModelVersion, Repository, Target
from foreband.inference.repository import WEIGHTS
from foreband.inference.response_inputs import with_response
from foreband.methods.scores import pinball, relative_loss
from foreband.quantiles import reference_level
from foreband.schemas.errors import ModelError
from foreband.schemas.manifest import Manifest
from foreband.training.data.combination import disagreement, fallback_shares
from foreband.training.data.examples import SEEDS, Examples, check_seed
from foreband.training.data.history import History
from foreband.training.data.manifest import manifest_of
from foreband.training.recipe import Fitted, Progress, Recipe
from foreband.training.recipes.decomposers import settle

log = logging.getLogger(__name__)


def train(
    history: History,
    recipe: Recipe,
    repository: Repository,
    *,
    target: Target | None = None,
    seed: int = 0,
    progress: Progress = lambda share: None,
) -> ModelVersion:
    """Fit `recipe`, and publish it as the next version of the model named in the settings.

    `target` is the kind of Triton server to publish for. The manifest gets the scores on the newest
    examples, and a starting calibration from them. Raises DataError if the history is too short,
    and SettingsError if the seed is out of range.
    """
    check_seed(seed)
    fitted, manifest = _fit(history, recipe, repository, seed, progress)
    heap.trim()  # a backtest's replay follows, and needs the memory
    return repository.publish(
        history.settings.model, fitted.graph, manifest, target, fitted.weights
    )


def _fit(
    history: History, recipe: Recipe, repository: Repository, seed: int, progress: Progress
) -> tuple[Fitted, Manifest]:
    """Fit the recipe, and score its held-out quantiles after blending and clipping them."""
    examples, manifest = _prepare(history, recipe, repository, seed)
    if (
        newest_version := repository.newest(history.settings.model)
    ) and not newest_version.manifest.response:
        examples = dataclasses.replace(examples, met=None)
        if history.settings.known and recipe.refit:
            log.warning(
                "%s lacks the inputs of a response model, so the new version has none; for better "
                "use of known covariates, train under another name or in another repository",
                newest_version,
            )
    fitted = recipe.fit(examples, seed, progress)
    assert fitted.validation is not None
    newest, quantiles = examples[examples.split()[1]], fitted.validation
    if fitted.combination:
        moves = np.array(fitted.combination, np.float32) * disagreement(quantiles, newest.fallback)
        quantiles = quantiles + moves[..., None]
    limits = newest.limits[:, None]
    quantiles = np.clip(quantiles, limits[..., :1], limits[..., 1:])
    return fitted, replace(
        with_response(manifest, fitted.response),
        validation=_validation_scores(newest, quantiles),
        calibration=_starting_calibration(newest, quantiles),
        combination=fitted.combination or fallback_shares(newest, quantiles),
        findings=fitted.findings,
    )


def refit(
    history: History,
    recipe: Recipe,
    repository: Repository,
    earlier: ModelVersion,
    progress: Progress = lambda share: None,
) -> ModelVersion:
    """Fine-tune the weights of `earlier` on `history`, and publish the result as a version.

    The new version keeps the calibration and the combination of `earlier`, and has no validation
    scores. `recipe.refit` must not be None. Raises ModelError if the weights cannot be used.
    """
    assert recipe.refit
    try:
        weights, old = (earlier.path / WEIGHTS).read_bytes(), earlier.manifest
    except OSError as error:
        raise ModelError(f"cannot read {error.filename}: {error.strerror}") from None
    examples, manifest = _prepare(history, recipe, repository, old.seed)
    examples = dataclasses.replace(examples, met=old.response.series if old.response else None)
    # The seed varies with the version, so that successive refits draw different batches.
    fitted = recipe.refit(examples, weights, (old.seed + earlier.version) % SEEDS, progress)
    manifest = replace(
        with_response(manifest, fitted.response),
        data_from=old.data_from,
        refit_from=manifest.data_from,
        full_fit_to=old.full_fit_to or old.data_to,
        calibration=old.calibration,
        combination=old.combination,
    )
    return repository.publish(history.settings.model, fitted.graph, manifest, None, fitted.weights)


def _prepare(
    history: History, recipe: Recipe, repository: Repository, seed: int
) -> tuple[Examples, Manifest]:
    """Make the examples, with the decomposers' inputs, and a manifest that has no scores yet."""
    examples = Examples.of(history, seed)[-(recipe.rows or 0) :]
    decomposers = settle(recipe.prepare, examples)
    examples = examples.prepared(decomposers)
    heap.trim()
    manifest = replace(
        manifest_of(recipe.name, history, examples, seed),
        spec=recipe.spec,
        prepare=decomposers,
        compensator=recipe.compensator,
    )
    repository.check(history.settings.model, manifest)  # fail before the minutes of training
    return examples, manifest


def _validation_scores(newest: Examples, quantiles: Singles) -> dict[str, float]:
    """Return the manifest's scores of standardised `quantiles`. MAEs are in the series' units."""
    levels, scale = np.array(newest.settings.levels), newest.scale[:, None]
    actual = newest.centre[:, None] + scale * newest.outcomes
    lower = reference_level(levels)
    inside = (quantiles[..., lower] <= newest.outcomes) & (
        newest.outcomes <= quantiles[..., -1 - lower]
    )
    scores = {
        "loss": relative_loss(
            scale * pinball(quantiles, newest.outcomes, levels), actual, newest.series
        ),
        "mae": np.nanmean(scale * np.abs(newest.outcomes - quantiles[..., len(levels) // 2])),
        "fallback_mae": np.nanmean(scale * np.abs(newest.outcomes - newest.fallback)),
        f"coverage_{1 - 2 * levels[lower]:g}": inside[np.isfinite(actual)].mean(),
    }
    return {name: float(f"{score:.6g}") for name, score in scores.items() if np.isfinite(score)}


def _starting_calibration(newest: Examples, quantiles: Singles) -> tuple[float, ...]:
    """Return, for each horizon, the factor on the width that gives the nominal coverage.

    It is measured on the interval nearest to 90%, and limited to between 0.5 and 3. Outcomes at a
    physical limit say nothing about the width and are left out. A horizon with fewer than 20 others
    gets a factor of 1.
    """
    levels = np.array(newest.settings.levels)
    lower = reference_level(levels)
    median = quantiles[..., len(levels) // 2]
    error = newest.outcomes - median
    half_width = np.where(
        error > 0, quantiles[..., -1 - lower] - median, median - quantiles[..., lower]
    )
    needed = np.abs(error) / np.maximum(half_width, 1e-6)
    limits = newest.limits
    informative = (newest.outcomes > limits[:, :1] + 1e-5) & (
        newest.outcomes < limits[:, 1:] - 1e-5
    )
    factors = [
        np.quantile(column[chosen], 1 - 2 * levels[lower]) if chosen.sum() >= 20 else 1.0
        for column, chosen in zip(needed.T, informative.T, strict=True)
    ]
    return tuple(np.clip(factors, 0.5, 3.0).astype(float).round(4).tolist())
