"""Vector L2 boosting and cross-validated model averaging (Huang, Sun and Wang 2021).

A block is a few columns that enter a regression together, such as a period's midpoint and range.
Throughout, `blocks` are [rows, blocks, width] and `targets` are [rows, outputs], with the rows in
time order. `slots` [rows] are the rows' times in steps. Cross-validation holds out consecutive
rows, and also leaves out of the fit those within `margin` steps of them, whose data overlap.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from foreband.arrays import Floats, Integers

_FOLDS = 10
"""The number of folds on which the models' weights are chosen."""
_OUTER_FOLDS = 4
"""The number of folds on which `TwoStage.shrinkage` scores the whole procedure."""
_LEAST_ROWS = 8
"""The fewest rows from which such a fold is forecast."""


class Boosted(NamedTuple):
    """The path of a boosting run, as arrays with an entry for each round."""

    picks: Integers
    """The index of the block that the round chose."""
    errors: Floats
    """The mean squared residual after the round."""
    freedom: Floats
    """The degrees of freedom: the trace of the hat matrix, which maps the targets to the fit."""

    def chosen(self, rows: int) -> list[int]:
        """Return the blocks chosen up to the round with the least corrected AIC, in order.

        This is Bühlmann's (2006) stopping rule. `rows` is the number of rows that were fitted.
        """
        room = np.maximum(1 - (self.freedom + 2) / rows, 1e-9)
        criterion = np.log(self.errors.clip(min=1e-300)) + (1 + self.freedom / rows) / room
        return list(dict.fromkeys(self.picks[: criterion.argmin() + 1].tolist()))


class TwoStage(NamedTuple):
    """The settings of a fit in which boosting picks drivers and nested regressions are averaged."""

    own: int = 6
    """The most blocks of the series itself that the nested regressions take, before any driver."""
    drivers: int = 6
    """The most other blocks that boosting may add."""
    rate: float = 0.1
    """The learning rate of the boosting."""
    rounds: int = 100
    """The most rounds of boosting."""
    averaged: bool = True
    """Average the nested regressions. If false, only the largest is used."""

    def fit(
        self, blocks: Floats, targets: Floats, own_blocks: int, slots: Integers, margin: int
    ) -> tuple[Floats, list[int], Floats]:
        """Return the coefficients, the indices of the blocks that boosting chose, and the weights.

        The first `own_blocks` blocks are the series' own, newest first. The coefficients
        [1 + blocks * width, outputs] begin with the intercept, and are zero for unused blocks. The
        weights are those of the nested regressions, from the smallest.
        """
        rows, count, width = blocks.shape
        design, drivers = np.column_stack([np.ones(rows), blocks.reshape(rows, -1)]), []
        if count > own_blocks:
            # Every regression includes the newest block, so boosting works on its residuals.
            first = design[:, : 1 + width]
            residuals = targets - first @ np.linalg.lstsq(first, targets)[0]
            picks = boost(blocks[:, own_blocks:], residuals, self.rate, self.rounds).chosen(rows)
            drivers = [own_blocks + pick for pick in picks[: self.drivers]]

        taken = (*range(min(self.own, own_blocks)), *drivers)
        columns = [0, *(1 + width * block + k for block in taken for k in range(width))]
        sizes = range(1 + width, len(columns) + 1, width) if self.averaged else [len(columns)]
        coefficients = np.zeros((design.shape[1], targets.shape[1]))
        coefficients[columns], weights = average(design[:, columns], targets, sizes, slots, margin)
        return coefficients, drivers, weights

    def shrinkage(
        self, blocks: Floats, targets: Floats, own_blocks: int, slots: Integers, margin: int
    ) -> Floats:
        """Return the factors [outputs], from 0 to 1, that best scale held-out forecasts of `fit`.

        The averaging alone cannot discover that nothing is predictable. Its weights are chosen on
        the same rows as the drivers were, and none of its regressions forecasts zero.
        """
        design = np.column_stack([np.ones(len(blocks)), blocks.reshape(len(blocks), -1)])
        forecasts = np.zeros_like(targets)
        for fold in np.array_split(np.arange(len(slots)), _OUTER_FOLDS):
            far = (slots < slots[fold[0]] - margin) | (slots > slots[fold[-1]] + margin)
            if far.sum() >= _LEAST_ROWS:
                fitted, *_ = self.fit(blocks[far], targets[far], own_blocks, slots[far], margin)
                forecasts[fold] = design[fold] @ fitted
        # Where no fold can be held out there is no evidence, and the factor is one.
        slopes = ((forecasts * targets).sum(axis=0) + 1e-12) / ((forecasts**2).sum(axis=0) + 1e-12)
        return np.asarray(slopes.clip(0, 1))


def boost(blocks: Floats, targets: Floats, rate: float, rounds: int) -> Boosted:
    """Run componentwise L2 boosting over blocks, and return its path.

    Each of the `rounds` finds the block whose least-squares fit explains most of the residual, and
    takes the share `rate` of that fit.
    """
    rows, count, width = blocks.shape
    centred = (blocks - blocks.mean(axis=0)).transpose(1, 0, 2)
    bases, strengths, _ = np.linalg.svd(centred, full_matrices=False)
    basis = np.hstack(list(bases * (strengths > 1e-6 * rows**0.5)[:, None]))
    # With an orthonormal basis for each block, no round has to touch the rows again. The matrix
    # from targets to fit is the mean plus `basis @ mixing @ basis.T`.
    gram, residual = basis.T @ basis, targets - targets.mean(axis=0)
    explained, squares = basis.T @ residual, (residual**2).sum()
    mixing, identity, freedom = np.zeros_like(gram), np.eye(len(gram)), 1.0
    path = []
    for _ in range(rounds):
        gains = (explained**2).reshape(count, -1).sum(axis=1)
        pick = int(gains.argmax())
        own = slice(pick * width, (pick + 1) * width)
        step = rate * (identity[own] - gram[own] @ mixing)
        mixing[own] += step
        freedom += (step * gram[own]).sum()
        explained = explained - rate * gram[:, own] @ explained[own]
        squares -= rate * (2 - rate) * gains[pick]
        path.append((pick, squares / targets.size, freedom))
    return Boosted(*map(np.array, zip(*path, strict=True)))


def average(
    design: Floats, targets: Floats, sizes: Sequence[int], slots: Integers, margin: int
) -> tuple[Floats, Floats]:
    """Average the least-squares regressions on the first `sizes` columns of `design`.

    `design` is [rows, columns]. Returns the averaged coefficients [columns, outputs], and the
    regressions' weights. The weights minimise the cross-validated error, whitened by the covariance
    of the last and largest regression's errors.
    """
    errors = held_out_errors(design, targets, sizes, slots, margin)
    variances, axes = np.linalg.eigh(errors[-1].T @ errors[-1] / len(targets))
    # An output may be fixed by the others, and then has no error of its own to weigh.
    varied = variances > 1e-8 * variances.max()
    whitened = errors @ (axes[:, varied] / np.sqrt(variances[varied]))
    weights = simplex_weights(whitened.reshape(len(sizes), -1).T)
    fits = _nested_fits(design.T @ design, design.T @ targets, sizes)
    return np.tensordot(weights, fits, 1), weights


def held_out_errors(
    design: Floats, targets: Floats, sizes: Sequence[int], slots: Integers, margin: int
) -> Floats:
    """Return each nested regression's errors [models, rows, outputs] in 10-fold validation."""
    gram, moments = design.T @ design, design.T @ targets
    errors = np.empty((len(sizes), *targets.shape))
    for fold in np.array_split(np.arange(len(slots)), min(_FOLDS, len(slots))):
        near = (slots >= slots[fold[0]] - margin) & (slots <= slots[fold[-1]] + margin)
        left_out = design[near].T
        fits = _nested_fits(gram - left_out @ left_out.T, moments - left_out @ targets[near], sizes)
        errors[:, fold] = targets[fold] - design[fold] @ fits
    return errors


def simplex_weights(errors: Floats) -> Floats:
    """Return non-negative weights [models] that sum to 1 and minimise `|errors @ weights|`."""
    # The sum of one is only a soft constraint here. The objective is homogeneous, so the solution
    # is proportional to the exact one, and normalising recovers that.
    system = np.vstack([errors / (np.linalg.norm(errors) + 1e-12), np.ones(errors.shape[1])])
    weights = nnls(system, np.append(np.zeros(len(errors)), 1), maxiter=1000)[0]
    return np.asarray(weights / weights.sum())


def _nested_fits(gram: Floats, moments: Floats, sizes: Sequence[int]) -> Floats:
    """Solve each size's normal equations, and return coefficients [models, columns, outputs].

    A tiny ridge penalty allows a column to be all zero, or to repeat another.
    """
    fits, regularised = np.zeros((len(sizes), *moments.shape)), gram + 1e-3 * np.eye(len(gram))
    for fit, size in zip(fits, sizes, strict=True):
        fit[:size] = np.linalg.solve(regularised[:size, :size], moments[:size])
    return fits
