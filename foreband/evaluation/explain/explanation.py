"""The result of `foreband explain`, as tables and as plain data."""

from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from foreband.arrays import Floats
from foreband.inference import ModelVersion
from foreband.methods.density import density
from foreband.schemas.messages import to_milliseconds
from foreband.stream.core.ensemble.lineups import MODEL_PLACE
from foreband.stream.models.active import learnt_until


@dataclass(frozen=True, eq=False)
class Explanation:
    """The explanation of one forecast, and of the model that made it.

    Values are in the series' units. `base` and `shap` add up to `model_median`. They describe only
    `model`, and not the other members of the ensemble.
    """

    model: ModelVersion
    series: str
    issued_at: datetime
    target_time: datetime
    horizon: int
    """The number of steps from the origin to the target."""
    base: float
    """The mean of the model's medians at a sample of earlier origins."""
    shap: pd.Series
    """This forecast's SHAP value for each group of inputs, the largest in size first."""
    model_median: float
    """The model's own median, before it is combined, compensated and held within the limits."""
    sample: pd.DataFrame
    """The SHAP values at earlier origins, as a table [origins, groups]."""
    quantiles: pd.Series
    """The published quantiles, indexed by level."""
    members: pd.DataFrame
    """A row for the fallback, the model and each other member, in that order.

    The columns are its own `median` and its `weight` at the target, whether it was `absent`, and
    its weight in each band of horizons.
    """
    versions: list[ModelVersion]
    """The other members that are trained models."""
    interactions: pd.DataFrame | None = None
    """This forecast's SHAP interaction values among the largest groups, if they were asked for.

    A row adds up to its group's value in `shap`.
    """

    @property
    def median(self) -> float:
        """The published median."""
        return float(self.quantiles[0.5])

    @property
    def summary(self) -> str:
        """Text that identifies the forecast, and warns of training on later rows or an absence."""
        text = (
            f"Series {self.series}, {self.model}. Issued at {self.issued_at.isoformat()} "
            f"for {self.target_time.isoformat()} (horizon {self.horizon})."
        )
        for model in (self.model, *self.versions):
            learnt = learnt_until(model)
            if learnt is not None and learnt > to_milliseconds(self.issued_at):
                who = "The model" if model is self.model else f"The member {model.name}"
                text += f" {who} was trained on later rows too, up to {model.manifest.data_to}."
        weight = self.members["weight"].iloc[MODEL_PLACE]
        text += f" The SHAP values describe this model alone, whose weight there is {weight:.1%}."
        if self.absent:
            text += f" Absent from this forecast: {', '.join(self.absent)}."
        return text

    @property
    def absent(self) -> list[str]:
        """The members that gave no usable answer, or one that was distrusted."""
        return list(self.members.index[self.members["absent"]])

    @property
    def bands(self) -> pd.DataFrame:
        """The members' weights, with a column for each band of horizons."""
        return self.members.drop(columns=["median", "weight", "absent"])

    @property
    def weights(self) -> pd.DataFrame:
        """A table of each member's own median and its weights, with the weights in percent."""
        shares = self.members[["weight", *self.bands]].map("{:.1%}".format)
        return self.members[["median"]].join(shares)

    @property
    def combination(self) -> pd.Series:
        """How far each other member moved the median away from the model's own.

        The combined median is a weighted mean, so this is exactly the member's weight times its
        distance from the model's median.
        """
        others = self.members.drop(index=self.members.index[MODEL_PLACE])
        return (others["weight"] * (others["median"] - self.model_median)).fillna(0.0)

    @cached_property
    def importance(self) -> pd.DataFrame:
        """A table of the groups, ranked by their mean absolute SHAP value over the sample."""
        size = self.sample.abs().mean().sort_values(ascending=False, kind="stable")
        share = size / (size.sum() or 1)
        return pd.DataFrame({"rank": range(1, len(size) + 1), "mean |SHAP|": size, "share": share})

    @cached_property
    def account(self) -> pd.DataFrame:
        """A table of the steps from `base` to the published median, with running totals."""
        lines = {
            "mean forecast at earlier origins": self.base,
            **self.shap,
            **self.combination.add_prefix("combined with "),
            "compensation and limits": self.median - self.model_median - self.combination.sum(),
        }
        amounts = pd.Series(lines)
        return pd.DataFrame({"amount": amounts, "total": amounts.cumsum()})

    @property
    def pairs(self) -> pd.DataFrame | None:
        """The `interactions` with numbers in place of column names, so that they fit a terminal."""
        if self.interactions is None:
            return None
        numbers = [str(k) for k in range(1, len(self.interactions) + 1)]
        rows = [f"{k} {name}" for k, name in zip(numbers, self.interactions, strict=True)]
        return pd.DataFrame(self.interactions.to_numpy(), rows, numbers)

    @cached_property
    def curve(self) -> tuple[Floats, Floats]:
        """The predictive density, as evenly spaced values and the density at each."""
        return density(self.quantiles.to_numpy(), self.quantiles.index.to_numpy())

    @property
    def distribution(self) -> pd.DataFrame:
        """A table of each level's quantile, and of the predictive density there."""
        heights = np.interp(self.quantiles, *self.curve)
        table = pd.DataFrame({"quantile": self.quantiles, "density": heights})
        return table.rename(index="{:g}".format)

    @cached_property
    def responses(self) -> dict[str, pd.Series]:
        """The learnt effect of each known covariate on the series, indexed by its values.

        The effects are in the series' units, and are 0 on average over the training rows. A series
        that the model has not met gets those of all series together, in units of its spread.
        """
        if not (response := self.model.manifest.response):
            return {}
        pool, _, spread = response.series.get(self.series, (0, 0.0, 1.0))
        return {
            name: spread * pd.Series(rows[1 + pool], rows[0], name=self.response_unit)
            for name, rows in response.curves.items()
        }

    @property
    def response_unit(self) -> str:
        """The heading of the effects in `responses`."""
        response = self.model.manifest.response
        return "effect" if response and self.series in response.series else "effect, in spreads"

    def plain(self) -> dict[str, Any]:
        """Return the data that `--json` prints. docs/explain.md describes its keys."""
        return {
            "model": self.model.name,
            "model_version": self.model.version,
            "series": self.series,
            "issued_at": self.issued_at.isoformat(),
            "target_time": self.target_time.isoformat(),
            "horizon": self.horizon,
            "importance": self.importance["mean |SHAP|"].to_dict(),
            "base": self.base,
            "shap": self.shap.to_dict(),
            "model_median": self.model_median,
            "weights": self.members["weight"].to_dict(),
            "weights_by_band": self.bands.to_dict(),
            "absent": self.absent,
            "combination": self.combination.to_dict(),
            "median": self.median,
            "quantiles": self.distribution["quantile"].to_dict(),
            "density": {"values": self.curve[0].tolist(), "heights": self.curve[1].tolist()},
            "responses": {
                name: {"values": each.index.tolist(), "effects": each.tolist()}
                for name, each in self.responses.items()
            },
            "findings": self.model.manifest.findings,
        } | ({} if self.interactions is None else {"interactions": self.interactions.to_dict()})
