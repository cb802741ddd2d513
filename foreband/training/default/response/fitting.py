"""Fitting the response model to a history.

A curve makes smaller errors on the rows that it has learnt, and a network that saw those would
trust it too far. So there is a curve for each fold of the history, which has learnt the other folds
alone. They give the network its training features, and only the final curve is served.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from foreband.arrays import Floats, Integers
from foreband.schemas.manifest import Response, SeriesUnits
from foreband.schemas.step import DAY, milliseconds
from foreband.stream.core.features.origins import PATH_FEATURES
from foreband.training.data.examples import Examples
from foreband.training.default.covariates import CovariateScaler
from foreband.training.default.response import pools
from foreband.training.default.response.effects import effects_of, end_slopes
from foreband.training.default.response.model import FINAL, VALIDATION, ResponseModel
from foreband.training.default.response.signals import Signals
from foreband.training.default.response.teachers import Teachers
from foreband.training.default.tensors import batch_last

LEAST_ROWS = 20
"""The fewest examples with a known first outcome to which a response model can be fitted."""
_MOST_ROWS, _MOST_CORRECTED = 60_000, 5000
"""The most examples from which the curves learn, and from which `ResponseModel.slopes` do."""
_LARGEST = 4.0
"""The limit on a value's distance from its series' level, in spreads. It keeps spikes out."""
_OWN_SHARE = 0.5
"""The weight of the reading itself, beside the teachers, in what a curve learns."""
_PERIOD_CYCLES, _MOST_PERIODS = 14, 200
"""The length of the periods that each have a level of their own, and their greatest number."""
_PENALTY_CYCLES = 0.3
"""The ridge penalty on `ResponseModel.slopes`, as the weight of so many cycles of examples."""


class _Rows(NamedTuple):
    """The first targets of a sample of the examples. Arrays are [rows] unless stated."""

    examples: Integers
    series: Integers
    signals: Tensor
    shown: Tensor
    """[rows, signals] The signals as they were, and with some covariates masked."""
    values: Floats
    """The readings, less their series' level and over its spread."""
    periods: Integers
    recency: Floats
    """A weight that halves with each year of age, or more slowly if steps are over a day."""


def fit(
    model: ResponseModel, scaler: CovariateScaler, examples: Examples, shown: Examples, seed: int
) -> None:
    """Fit `model` in place. `shown` are the same `examples`, with some covariates masked.

    The curves learn what the teachers make of the whole covariates, while seeing the masked ones.
    """
    seed %= 2**31
    rows = _sample(scaler, examples, shown, seed)
    folds = model.folds(examples, validating=True)
    weights = _weights(folds[rows.examples], rows.recency)
    with threadpool_limits(1):  # so that the result is the same on any number of cores
        signals = (rows.signals * model.curves.used).numpy()
        pool = pools.cluster(rows.series, signals, rows.values, seed)
        teachers = Teachers(signals, pool, seed)
        values = _without(teachers.trend(rows.values, rows.periods), rows, pool)
        taught = np.stack([teachers.fitted(values, each) for each in weights])
        del teachers
    model.pools.fill_(int(pool.max()))
    steps = int(np.clip(len(values) / 4, 200, 2000))
    targets = taught + _OWN_SHARE * (values - taught)
    model.curves.learn(rows.shown, pool, targets, weights, steps, rate=1e-2)
    _describe(model, scaler, examples, rows, pool)
    _fit_slopes(model, scaler, examples, folds)


def refit(
    model: ResponseModel,
    scaler: CovariateScaler,
    examples: Examples,
    shown: Examples,
    recency: Floats,
) -> None:
    """Fine-tune the curves of an earlier fit, drawing `examples` in proportion to `recency`.

    Each curve as it stands takes the teachers' part. A new series joins the pool that suits it.
    """
    rows = _sample(scaler, examples, shown, seed=0)
    with torch.no_grad():
        at, used = rows.signals.t()[:, None], torch.arange(1, int(model.pools) + 1)
        by_pool = torch.cat([model.curves(at, k.expand(at.shape[2]), FINAL) for k in used]).numpy()
        kept = pools.units_of(examples).pool[rows.series]
        pool = np.where(kept, kept, 1 + pools.best(rows.series, (rows.values - by_pool).T))
        taught = torch.cat([model.curves(at, torch.tensor(pool), k) for k in range(FINAL + 1)])
    errors = pd.Series(rows.values - taught[FINAL].numpy())
    values = _without(errors.groupby([pool, rows.periods]).transform("mean").to_numpy(), rows, pool)
    weights = _weights(model.folds(examples, False)[rows.examples], recency[rows.examples])
    targets = taught.numpy() + _OWN_SHARE * (values - taught.numpy())
    model.curves.learn(rows.shown, pool, targets, weights, steps=200, rate=3e-3)
    _describe(model, scaler, examples, rows, pool)


@torch.no_grad()
def _sample(scaler: CovariateScaler, examples: Examples, shown: Examples, seed: int) -> _Rows:
    sizes, known = examples.sizes, len(examples.settings.known)
    usable = np.flatnonzero(np.isfinite(examples.outcomes[:, 0]))
    rows = np.sort(np.random.default_rng(seed).permutation(usable)[:_MOST_ROWS])
    first_target = Signals(sizes, torch.tensor([sizes.window]))

    def signals_of(source: Examples) -> Tensor:
        found = []
        for part in np.array_split(rows, len(rows) // 1024 + 1):
            dates = torch.from_numpy(source.inputs["targets"][part, 0, len(PATH_FEATURES) :])
            covariates = scaler.bounded(torch.from_numpy(source.inputs["covariates"][part]))
            values, mask = (batch_last(each[:, :known]) for each in covariates)
            found.append(first_target(dates.t()[:, None], values, mask)[:, 0].t())
        return torch.cat(found)

    (_, level, spread), series = pools.units_of(examples), examples.series[rows]
    values = examples.centre[rows] + examples.scale[rows] * examples.outcomes[rows, 0]
    values = ((values - level[series]) / spread[series]).clip(-_LARGEST, _LARGEST)
    ages = examples.slot.max() - examples.slot[rows]
    periods = ages // max(_PERIOD_CYCLES * sizes.cycle, ages.max() // _MOST_PERIODS)
    half_life = max(365 * DAY / milliseconds(examples.settings.step), 365)
    recency = 0.5 ** (ages / half_life).clip(max=20)
    return _Rows(rows, series, signals_of(examples), signals_of(shown), values, periods, recency)


def _without(trend: Floats, rows: _Rows, pool: Integers) -> Floats:
    """Return the rows' values less their `trend`, so that all are at their pool's recent level."""
    weights = rows.recency**2
    recent = np.bincount(pool, trend * weights)[pool] / np.bincount(pool, weights)[pool]
    return np.asarray(rows.values - trend + recent)


def _weights(folds: Integers, recency: Floats) -> Floats:
    """Return each row's weight for each curve, as [curves, rows]. It is 0 if the row is hidden."""
    curves = np.arange(FINAL + 1)[:, None]
    seen = (folds != curves) & ((folds != VALIDATION) | (curves == FINAL))
    seen[seen.sum(axis=1) < 2] = True  # a history with long gaps may lie in a single fold
    return np.asarray(seen * recency)


def _describe(
    model: ResponseModel, scaler: CovariateScaler, examples: Examples, rows: _Rows, pool: Integers
) -> None:
    """Set the model's `ends`, and its `description`, which goes into the manifest."""
    _, level, spread = (each.tolist() for each in pools.units_of(examples))
    pool_of = dict(sorted(zip(rows.series.tolist(), pool.tolist(), strict=True)))
    own = {examples.names[n]: SeriesUnits(k, level[n], spread[n]) for n, k in pool_of.items()}
    curves = {}
    for column, name in enumerate(examples.settings.known):
        if found := effects_of(model, rows.signals, column):
            edges, effects = found
            model.ends[: len(effects), :, column] = torch.from_numpy(end_slopes(edges, effects))
            values = scaler.mean[column].item() + scaler.deviation[column].item() * edges
            curves[name] = [[float(f"{x:.5g}") for x in row] for row in (values, *effects)]
    model.description = Response(model.description.ages, {**(examples.met or {}), **own}, curves)


@torch.no_grad()
def _fit_slopes(
    model: ResponseModel, scaler: CovariateScaler, examples: Examples, folds: Integers
) -> None:
    """Set `model.slopes` by least absolute deviations, from the curves' errors out of fold."""
    earlier, known = examples.split()[0].stop, len(examples.settings.known)
    rows = np.random.default_rng(0).permutation(earlier)[:_MOST_CORRECTED]
    rows, found = rows[np.argsort(folds[rows], kind="stable")], []
    for model.chosen in np.unique(folds[rows]).tolist():
        own = rows[folds[rows] == model.chosen]
        for part in (examples[each] for each in np.array_split(own, len(own) // 256 + 1)):
            window, _, targets, covariates = map(torch.from_numpy, part.inputs.values())
            given = window, targets, *(each[:, :known] for each in scaler.bounded(covariates))
            further = map(torch.from_numpy, model.inputs_of(part).values())
            found.append(model(*map(batch_last, given), *further).terms)
    terms = torch.cat(found, dim=2).double()
    wanted = torch.from_numpy(examples.outcomes[rows] - examples.inputs["targets"][rows, :, 0])
    is_known, wanted = wanted.t()[:, None].isfinite(), wanted.t()[:, None].nan_to_num().double()
    share = _PENALTY_CYCLES * examples.sizes.cycle / (np.ptp(examples.slot[rows]) + 1)
    weights = is_known.double()
    for _ in range(5):  # iteratively reweighted least squares
        penalty = (share * weights.sum(dim=2, keepdim=True) + 1e-6) * torch.eye(terms.shape[1])
        weighted = terms * weights
        slopes = torch.linalg.solve(weighted @ terms.mT + penalty, weighted @ wanted.mT).mT
        sizes = (wanted - slopes @ terms).abs()
        weights = is_known / (sizes + 0.3 * sizes.mean(dim=2, keepdim=True) + 1e-6)
    model.slopes.copy_(slopes)
