"""Named features from the graph's inputs: sequences for networks, and columns for regressions."""

import copy
from collections.abc import Collection, Mapping
from typing import Annotated, Literal, NamedTuple, Self

import msgspec
import numpy as np
import torch
from torch import Tensor, nn

from foreband.schemas.errors import SettingsError
from foreband.stream.core.base.calendar import YEARLY_FEATURES
from foreband.stream.core.features.origins import PATH_FEATURES, TARGET_FEATURES
from foreband.training.data.examples import Examples
from foreband.training.default.covariates import CovariateScaler, response
from foreband.training.recipes import indicators, overnight

_CLIP = 12.0
"""Features are clipped at this many deviations, so that a spike cannot swamp a model."""


class Inputs(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A recipe's `[inputs]` table. Lengths are in steps, and are cut to what the window holds."""

    lookback: Annotated[int, msgspec.Meta(ge=2)] = 24
    """The length of the sequences."""
    lags: Annotated[int, msgspec.Meta(ge=1)] = 12
    """The number of newest values of the series that are columns."""
    driver_lags: Annotated[int, msgspec.Meta(ge=1)] = 3
    """The number of newest values of each covariate, indicator and component that are columns."""
    anchor: Literal["last", "fallback", "mean"] = "last"
    """The forecast whose error models learn: the last value, the fallback, or the window's mean."""
    covariates: bool = True
    """Use the covariates as drivers."""
    seasonal: bool = True
    """Add, as columns, the newest values that lie whole seasons before each target."""
    calendar: bool = True
    """Add each target's calendar features as columns."""
    indicators: bool = False
    """Add the technical indicators in `indicators.NAMES` as drivers."""
    components: tuple[str, ...] = ()
    """The decomposers whose outputs [components, steps up to the origin] are added as drivers."""
    open: str | msgspec.UnsetType = msgspec.UNSET
    """The past covariate that holds the opening price, where the series is the closing price. It
    adds the overnight and intraday moves as drivers. If unset, it is left out of the manifest, so
    that older releases can still retrain the model."""
    changes: Annotated[int, msgspec.Meta(ge=0)] | msgspec.UnsetType = msgspec.UNSET
    """The number of newest changes, of the series and of each covariate, that are columns. The
    level of a price does not predict its next move, so a selector needs these to find anything."""
    paths: bool | msgspec.UnsetType = msgspec.UNSET
    """Add, as columns, the core's candidate forecasts of each target, the last value, and the
    window's extremes, each less the anchor, and also the blend's expected error."""
    contrasts: bool | msgspec.UnsetType = msgspec.UNSET
    """Add, as columns, how far each known covariate at the target is from its value at the origin,
    a season earlier, and on average over the window, and the linear effect of each such change."""


_PATH_COLUMNS = (*(f"{name}[target]" for name in PATH_FEATURES), "last", "lowest", "highest")
OWN = ("value", "change")
"""The names of the two channels that come from the series itself, and not from a driver."""


class FeatureBatch(NamedTuple):
    """The features of a batch of origins, in the forms that the models read."""

    past: Tensor
    """[batch, lookback, channels] The standardised sequences, oldest step first."""
    lags: Tensor
    """[batch, columns] The columns that describe the origin, and so are shared by its targets."""
    ahead: Tensor
    """[batch, horizon, columns] The columns that describe each target."""
    anchor: Tensor
    """[batch, horizon] The forecast to which a model adds its predicted change."""

    @property
    def table(self) -> Tensor:
        """[batch, horizon, columns] All columns for each target: `lags`, and then `ahead`."""
        shared = self.lags[:, None].expand(-1, self.ahead.shape[1], -1)
        return torch.cat([shared, self.ahead], dim=2)


class _Column(NamedTuple):
    """A candidate column: its name, the channel that it comes from, and where to find it."""

    name: str
    channel: int
    place: int
    """Its index in the flattened sequences, or among the features of a target."""


class WindowScaler(nn.Module):
    """A module that standardises each covariate by the origin's window, like the series.

    The deviation is at least half of its root mean square over `examples`. Otherwise a flag that
    was constant for a whole window would become huge when it changed.
    """

    floor: Tensor

    def __init__(self, examples: Examples) -> None:
        super().__init__()
        self.window = examples.sizes.window
        _, deviations = self._moments(torch.from_numpy(examples.inputs["covariates"]).double())
        usual = deviations.square().mean(dim=0).sqrt()
        self.register_buffer("floor", torch.where(usual > 0, usual / 2, torch.inf).float())

    def forward(self, covariates: Tensor) -> tuple[Tensor, Tensor]:
        """Return the scaled values and their mask, each [batch, covariates, window + horizon]."""
        values, mask = covariates[:, :, 0], covariates[:, :, 1]
        mean, deviation = self._moments(covariates)
        return (values - mean) / torch.maximum(deviation, self.floor) * mask, mask

    def _moments(self, covariates: Tensor) -> tuple[Tensor, Tensor]:
        values, mask = covariates[:, :, 0, : self.window], covariates[:, :, 1, : self.window]
        count = mask.sum(dim=2, keepdim=True).clamp(min=1)
        mean = (mask * values).sum(dim=2, keepdim=True) / count
        return mean, ((mask * (values - mean) ** 2).sum(dim=2, keepdim=True) / count).sqrt()


class FeatureBuilder(nn.Module):
    """A module that computes a `FeatureBatch` from the graph's inputs, as `inputs` specifies.

    Its scaling is fitted on `examples`, so pass only training rows. Raises SettingsError if
    `inputs` names a decomposer or an opening price that does not exist.

    A selector chooses among `candidates`, and `keeping` applies its choice. A channel is kept as
    long as one of its columns is. The series' own channels, the calendar and the horizon are always
    kept.
    """

    seasons: Tensor
    """[horizon, seasons] The window indices of each target's seasonal lags."""
    mean: Tensor
    deviation: Tensor

    def __init__(self, examples: Examples, inputs: Inputs) -> None:
        super().__init__()
        self.inputs, sizes, settings = inputs, examples.sizes, examples.settings
        self.window, self.horizon = sizes.window, sizes.horizon
        for name in inputs.components:
            if name not in examples.inputs or examples.inputs[name].ndim != 3:
                raise SettingsError(f"inputs: no decomposer named {name!r} gives components")
        shapes = {name: examples.inputs[name].shape for name in inputs.components}
        self.lookback = min(inputs.lookback, self.window, *(shape[2] for shape in shapes.values()))

        covariates = settings.covariates if inputs.covariates else ()
        self.known = len(settings.known) if covariates else 0
        self.scaler: nn.Module | None = CovariateScaler(examples) if covariates else None
        self.indicators = (
            indicators.Indicators(self.window, self.lookback) if inputs.indicators else None
        )
        opens = "" if inputs.open is msgspec.UNSET else inputs.open
        self.sessions = overnight.Sessions(examples, opens) if opens else None
        self._names = [*OWN, *covariates, *indicators.NAMES * inputs.indicators]
        self._names += overnight.NAMES * bool(opens)
        self._names += [f"{name}_{k}" for name, shape in shapes.items() for k in range(shape[1])]
        self.changes = 0 if inputs.changes is msgspec.UNSET else inputs.changes
        depths = [inputs.lags, self.changes, *[inputs.driver_lags] * (len(self._names) - 2)]
        if self.changes:
            self._names += [f"change({name})" for name in covariates]
            depths += [self.changes] * len(covariates)
        self._channels = list(range(len(self._names)))
        self._lags = [
            _Column(
                f"{name}[t{-lag or ''}]",
                channel,
                (self.lookback - 1 - lag) * len(self._names) + channel,
            )
            for channel, name in enumerate(self._names)
            for lag in range(min(depths[channel], self.lookback))
        ]

        periods = sorted({sizes.cycle, sizes.long} - {1}) if inputs.seasonal else []
        periods = [period for period in periods if period <= self.window]
        ahead, period = torch.arange(1, self.horizon + 1)[:, None], torch.tensor(periods).long()
        self.register_buffer("seasons", self.window - 1 - (-ahead % period))
        described = [(f"value[target-{period}]", 0) for period in periods]
        for moment in ("target", "target-1"):
            described += [(f"{covariates[k]}[{moment}]", 2 + k) for k in range(self.known)]
        self.cycle = sizes.cycle
        self.contrasts = inputs.contrasts is True and self.known > 0 and self.cycle < self.window
        if self.contrasts:
            for base in ("t", *(f"target-{period}" for period in periods), "window"):
                names = [f"{name}[target]-[{base}]" for name in covariates[: self.known]]
                described += [(name, 2 + k) for k, name in enumerate(names)]
                described.append((f"effect[target]-[{base}]", 2))
        if inputs.paths is True:
            described += [(name, 0) for name in _PATH_COLUMNS]
        self._ahead = [_Column(*column, place) for place, column in enumerate(described)]
        self._calendar = _usable_calendar(examples) if inputs.calendar else []
        self._fit_scaling(examples, len(covariates))

    @property
    def channels(self) -> list[str]:
        """The names of the channels of `FeatureBatch.past`."""
        return [self._names[channel] for channel in self._channels]

    @property
    def candidates(self) -> list[str]:
        """The names of the columns that a selector may drop, which come first in `columns`."""
        return [column.name for column in self._lags + self._ahead]

    @property
    def sources(self) -> list[str]:
        """The name of the channel that each of `candidates` is taken from."""
        return [self._names[column.channel] for column in self._lags + self._ahead]

    @property
    def columns(self) -> list[str]:
        """The names of the columns of `FeatureBatch.table`."""
        return [*self.candidates, *(TARGET_FEATURES[k] for k in self._calendar), "horizon"]

    def keeping(self, kept: Collection[int]) -> Self:
        """Return a copy with only the `candidates` at the indices `kept`.

        If those include no lag, the first lag stays too, because ONNX graphs handle empty tensors
        badly.
        """
        builder, first = copy.deepcopy(self), len(self._lags)
        builder._lags = [column for k, column in enumerate(self._lags) if k in kept]
        builder._ahead = [column for k, column in enumerate(self._ahead, first) if k in kept]
        builder._lags = builder._lags or self._lags[:1]
        builder._channels = sorted(
            {0, 1, *(column.channel for column in builder._lags + builder._ahead)}
        )
        return builder

    def by_window(self, examples: Examples) -> Self:
        """Return a copy that scales covariates with a `WindowScaler`. Pass only training rows."""
        builder = copy.deepcopy(self)
        if builder.scaler is not None:
            builder.scaler = WindowScaler(examples)
        return builder

    def forward(self, inputs: Mapping[str, Tensor]) -> FeatureBatch:
        """Compute the features of a batch from the graph's inputs, each [batch, ...]."""
        values, targets = inputs["window"][:, 0], inputs["targets"]
        fallback = targets[..., 0]
        if self.inputs.anchor == "fallback":
            anchor = fallback
        else:
            anchor = 0 * fallback + values[:, -1:] * float(self.inputs.anchor == "last")
        past = ((self._sequences(inputs) - self.mean) / self.deviation).clamp(-_CLIP, _CLIP)

        ahead = []
        if self._ahead:
            described = (
                [values[:, self.seasons] - anchor[..., None]] if self.seasons.numel() else []
            )
            if self.scaler is not None and self.known:
                known, mask = (each[:, : self.known] for each in self.scaler(inputs["covariates"]))
                steps = known.transpose(1, 2)
                described += [steps[:, self.window :], steps[:, self.window - 1 : -1]]
                if self.contrasts:
                    described += self._contrasts(inputs["window"], known, mask)
            if self.inputs.paths is True:
                described += _paths(values, targets, anchor)
            chosen = torch.cat(described, dim=2)[..., [column.place for column in self._ahead]]
            ahead.append(chosen.clamp(-_CLIP, _CLIP))
        if self._calendar:
            ahead.append(targets[..., self._calendar])
        ahead.append((0 * fallback + torch.linspace(0, 1, self.horizon))[..., None])
        lags = past.flatten(1)[:, [column.place for column in self._lags]]
        return FeatureBatch(past[..., self._channels], lags, torch.cat(ahead, dim=2), anchor)

    def _contrasts(self, window: Tensor, known: Tensor, mask: Tensor) -> list[Tensor]:
        """Return the columns of the option `contrasts`, in blocks of [batch, horizon, columns].

        `known` and its `mask` are [batch, known, window + horizon]. A change to or from a masked
        value is zero.
        """
        past, seen = known[..., : self.window], mask[..., : self.window]
        slopes = response(window[:, 0], window[:, 1], past, seen, self.cycle)
        bases = [(past[..., -1:], seen[..., -1:])]
        bases += [(past[..., lags], seen[..., lags]) for lags in self.seasons.unbind(dim=1)]
        count = seen.sum(dim=2, keepdim=True)
        bases.append((past.sum(dim=2, keepdim=True) / count.clamp(min=1), count.clamp(max=1)))
        blocks = []
        for base, present in bases:
            change = (known[..., self.window :] - base) * mask[..., self.window :] * present
            blocks += [change.transpose(1, 2), (slopes * change).sum(dim=1)[..., None]]
        return blocks

    def _sequences(self, inputs: Mapping[str, Tensor]) -> Tensor:
        """Return [batch, lookback, channels] for every channel, including the dropped ones."""
        values = inputs["window"][:, 0]
        channels = [values[:, None], indicators.changes(values)[:, None]]
        moves = []
        if self.scaler is not None:
            levels, mask = (each[..., : self.window] for each in self.scaler(inputs["covariates"]))
            channels.append(levels)
            if self.changes:
                # A masked value is zero, and the step to or from it is no change of the covariate.
                moves.append((levels[..., 1:] - levels[..., :-1]) * mask[..., 1:] * mask[..., :-1])
        if self.indicators is not None:
            channels.append(self.indicators(values))
        if self.sessions is not None:
            channels.append(self.sessions(inputs))
        channels += [inputs[name] for name in self.inputs.components]
        channels += [torch.cat([0 * each[..., :1], each], dim=2) for each in moves]
        return torch.cat([part[..., -self.lookback :] for part in channels], dim=1).transpose(1, 2)

    def _fit_scaling(self, examples: Examples, covariates: int) -> None:
        """Standardise the derived channels. The series and the covariates already are."""
        some = examples[:: len(examples) // 1000 + 1].inputs
        newest = self._sequences({k: torch.from_numpy(v) for k, v in some.items()})[:, -1]
        mean, deviation = newest.mean(dim=0), newest.std(dim=0, correction=0).clamp(min=1e-3)
        done = [0, *range(2, 2 + covariates)]
        mean[done], deviation[done] = 0, 1
        self.register_buffer("mean", mean)
        self.register_buffer("deviation", deviation)


def _paths(values: Tensor, targets: Tensor, anchor: Tensor) -> list[Tensor]:
    """Return the `_PATH_COLUMNS`, in blocks of [batch, horizon, columns]."""
    spread = PATH_FEATURES.index("spread")
    marks = torch.stack([values[:, -1], values.amin(dim=1), values.amax(dim=1)], dim=1)[:, None]
    return [
        targets[..., :spread] - anchor[..., None],
        targets[..., spread : spread + 1],
        marks - anchor[..., None],
    ]


def _usable_calendar(examples: Examples) -> list[int]:
    """Return the indices, in the `targets` input, of the calendar features worth learning.

    Constant ones are left out. So is the time of year with less than a year and a half of history,
    since a model would only memorise it.
    """
    varies = np.ptp(examples.inputs["targets"][:, 0], axis=0) > 0
    return [
        place
        for place, name in enumerate(TARGET_FEATURES)
        if name not in PATH_FEATURES
        and varies[place]
        and (examples.years > 1.5 or name not in YEARLY_FEATURES)
    ]
