"""The `tail_risk` study: CAViaR quantiles of returns, backtested against simple baselines."""

from datetime import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

from foreband.analysis.checks import first_tested
from foreband.analysis.risk import tail_models
from foreband.analysis.risk.tail_models import TailModel, format_time, mean_loss
from foreband.analysis.study import Chart, Section, Study
from foreband.arrays import Floats
from foreband.methods.caviar import FORMS
from foreband.methods.dynamic_quantile import dynamic_quantile
from foreband.methods.scores import diebold_mariano, pinball
from foreband.schemas.errors import DataError

_ROLLING = 250
"""The most returns in the window of the rolling baseline: about a year of trading days."""
_LEAST_TESTED = 20


class _Tail(NamedTuple):
    """The models and the backtest of one tail."""

    chosen: str
    """The form with the least validation loss."""
    models: dict[str, TailModel]
    paths: dict[str, Floats]
    """The quantiles [returns + 1] of each form and baseline. The last is for the next step."""
    scores: pd.DataFrame


def tail_risk(
    values: pd.Series,
    *,
    returns: bool = False,
    level: float = 0.05,
    test_from: str | datetime | None = None,
) -> Study:
    """Forecast how far the next return may fall or rise, and backtest those forecasts.

    The method is CAViaR, or conditional autoregressive value at risk (Engle and Manganelli 2004),
    as Jia, Dong and Wang (2022) apply it to oil. It updates a quantile from the last quantile and
    the last return. Four forms of that recursion are fitted to each tail: `symmetric`,
    `asymmetric`, `garch` and `adaptive`. The one with the least pinball loss on the last 25% of the
    training rows is chosen. All four are then tested on later rows, beside a `constant` and a
    `rolling` empirical quantile.

    Args:
        values: One series of positive prices, whose log returns in per cent are studied. It is
            taken in the order of its index, which usually holds times, and missing values are
            skipped.
        returns: Whether `values` already holds returns, in any unit.
        level: The probability of each tail, above 0 and below 0.5. With 0.05, the quantiles at 0.05
            and 0.95 are forecast.
        test_from: The time at which the test period starts, which needs an index of times. Rows
            from then on take no part in fitting or in choosing the form. By default, the last 25%
            of the returns are tested.

    Returns:
        A `Study` with these tables:
        - `lower` and `upper`: a row for each form and baseline. `hit rate` is the share of test
          returns beyond the quantile, which should be near `level`, and `loss` is the pinball loss.
          `DQ p` is the p-value of the dynamic quantile test, and `DM p` that of a Diebold-Mariano
          test against the rolling quantile.
        - `coefficients`: each form's coefficients, and in `next` its quantile for the step after
          the last row.
        Its `rows` has each return, the chosen forms' `lower` and `upper` quantile for it, and its
        `period`, which is `training` or `test`.

    Raises:
        DataError: `values` is not one numeric series, a time is repeated, a price is not positive,
            or the returns hardly vary or are too few. Training needs 5 / `level` returns and at
            least 50, and the test needs 20.
        SettingsError: `level` is out of range, or `test_from` cannot be used.

    Example:
        Calm and volatile spells alternate, so a quantile that adapts beats a constant one.
        >>> volatility = np.tile(np.repeat([1.0, 4.0], 50), 6)
        >>> moves = pd.Series(volatility * np.random.default_rng(0).normal(size=600))
        >>> study = tail_risk(moves, returns=True, level=0.05)
        >>> study.rows["period"].value_counts().to_dict()
        {'training': 450, 'test': 150}
        >>> loss = study["lower"]["loss"]
        >>> bool(loss["symmetric"] < loss["constant"])
        True
    """
    if not isinstance(values, pd.Series):
        raise DataError("tail_risk takes one column, such as frame['brent']")
    values = tail_models.numbers(values.rename("series") if values.name is None else values)
    moves = values.dropna() if returns else tail_models.log_returns(values)
    cut = first_tested(moves.index, test_from)
    tail_models.check_returns(moves.iloc[:cut], level)
    if len(moves) - cut < _LEAST_TESTED:
        raise DataError(
            f"there are {len(moves) - cut} returns to test on, and {_LEAST_TESTED} are needed; "
            "give more rows or an earlier --test-from"
        )
    levels = {"lower": level, "upper": 1 - level}
    tails = {side: _backtest(moves.to_numpy(), cut, each) for side, each in levels.items()}
    rows = moves.to_frame("return").assign(
        **{side: tail.paths[tail.chosen][:-1] for side, tail in tails.items()},
        period=np.where(np.arange(len(moves)) < cut, "training", "test"),
    )
    unit = "Returns" if returns else "Log returns in per cent"
    summary = (
        f"{unit} of {values.name}: {cut:,} for training, and {len(moves) - cut:,} for the test, "
        f"from {format_time(moves.index[cut])} to {format_time(moves.index[-1])}. "
    )
    summary += " ".join(_verdict(side, tail) for side, tail in tails.items())
    if returns and (moves > 0).all():
        summary += " Every value is positive, so if these are prices, leave out --returns."
    chart = Chart("lines", "The chosen quantiles in the test", rows.iloc[cut:, :3], y=unit)
    notes = {
        "lower": f"Hits should be {level:.3g} of the test. The form with the least validation "
        "loss, on the last quarter of the training rows, is chosen. A small DQ p rejects a "
        "quantile; a small DM p says that its loss differs from the rolling one's.",
        "upper": "A hit is a return above the quantile.",
    }
    sections = {
        side: Section(
            f"{side.title()} tail, level {levels[side]:g}",
            notes[side],
            tail.scores,
            (chart,) if side == "lower" else (),
        )
        for side, tail in tails.items()
    }
    sections["coefficients"] = Section(
        "Coefficients",
        "Fitted to the training rows. Next is the quantile for the step after the last row.",
        _coefficients(tails),
    )
    return Study("Tail risk", summary, sections, rows)


def _backtest(returns: Floats, cut: int, level: float) -> _Tail:
    """Fit every form to the returns before `cut`, and score it and the baselines on the rest."""
    training, tested = returns[:cut], returns[cut:]
    validation = tail_models.validation_losses(training, level)
    models = {form: TailModel.fit(form, level, training) for form in FORMS}
    paths = {form: model.quantiles(returns) for form, model in models.items()}
    paths["constant"] = np.full(len(returns) + 1, np.quantile(training, level))
    rolling = pd.Series(returns).rolling(min(_ROLLING, cut // 2)).quantile(level)
    paths["rolling"] = np.append(np.nan, rolling)
    losses = {
        name: pinball(path[cut:-1, None], tested, np.array([level])) for name, path in paths.items()
    }
    rows = {}
    for name, path in paths.items():
        quantiles = path[cut:-1]
        hits = tested < quantiles if level < 0.5 else tested > quantiles
        test = dynamic_quantile(hits, min(level, 1 - level), quantiles)
        rows[name] = {
            "validation loss": validation.get(name, np.nan),
            "hit rate": hits.mean(),
            "loss": mean_loss(quantiles, tested, level),
            "DQ": test.statistic,
            "DQ p": test.p_value,
            "DM p": diebold_mariano(losses[name] - losses["rolling"], 1).p_value,
        }
    chosen = str(validation.idxmin())
    scores = pd.DataFrame.from_dict(rows, orient="index").rename_axis("form")
    return _Tail(chosen, models, paths, scores.assign(chosen=scores.index == chosen))


def _verdict(side: str, tail: _Tail) -> str:
    own, p_value = tail.scores.loc[tail.chosen], tail.scores["DQ p"][tail.chosen]
    baselines = tail.scores["loss"][["constant", "rolling"]]
    test = "is rejected by" if p_value < 0.05 else "passes"
    if np.isnan(p_value):
        test = "has too few rows for"
    against = ""
    if baselines.min() > 0:
        ratio = own["loss"] / baselines.min()
        against = f" has {ratio:.2f} times the loss of the {baselines.idxmin()} quantile,"
    return (
        f"In the {side} tail the {tail.chosen} form is hit {own['hit rate']:.1%} of the time,"
        f"{against} and {test} the DQ test."
    )


def _coefficients(tails: dict[str, _Tail]) -> pd.DataFrame:
    rows = {
        (side, form): {"next": tail.paths[form][-1], **model.coefficients}
        for side, tail in tails.items()
        for form, model in tail.models.items()
    }
    return pd.DataFrame(
        list(rows.values()), pd.MultiIndex.from_tuples(rows, names=["tail", "form"])
    )
