"""The `default` recipe: quantile networks and a linear member, for all series."""

import io
import zipfile
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from foreband import heap
from foreband.schemas.errors import ModelError, SettingsError
from foreband.training.data.examples import Examples
from foreband.training.default.covariates import with_dropout
from foreband.training.default.ensemble import Ensemble
from foreband.training.default.features import Features
from foreband.training.default.fitting import Fitting, Schedule
from foreband.training.default.linear import Linear
from foreband.training.default.network import EncoderDecoder
from foreband.training.default.shares import choose_shares, with_linear
from foreband.training.default.steps import Steps, describe
from foreband.training.default.stride import choose_stride, with_stride
from foreband.training.export import export
from foreband.training.recipe import Fitted, Progress, Recipe
from foreband.training.threads import single_threaded

MEMBERS = 4
_RECENT_CYCLES = 30
"""In a refit, rows weigh alike up to about this age, and beyond it by the inverse of their age."""


@single_threaded()
def fit(
    examples: Examples,
    seed: int,
    progress: Progress,
    schedule: Schedule = Schedule(),  # noqa: B008 (frozen)
    members: int = MEMBERS,
    ssa: bool = True,
    device: str = "cpu",
) -> Fitted:
    features = Features(examples, ssa)
    summary, steps = _describe(examples, features, seed)
    networks = _networks(examples, features, summary, steps, members, seed)
    fitting = Fitting(examples, summary, steps, schedule, device)
    held_back, unseen = fitting.run(networks, seed, progress)
    heap.trim()

    linear, (earlier, newest) = Linear(features, summary.shape[1], steps.width), examples.split()
    outcomes, weights = torch.from_numpy(examples.outcomes), torch.ones(len(examples))
    linear.fit(summary[earlier], steps[earlier], outcomes[earlier], weights[earlier])
    medians = linear.predict(summary[newest], steps[newest])
    share, combination = choose_shares(examples[newest], unseen, medians)
    merge = partial(Ensemble, features, held_back, linear, share)
    stride = choose_stride(examples[earlier], examples[newest], merge, seed)
    linear.fit(summary, steps, outcomes, weights)
    merge = partial(Ensemble, features, networks, linear, share)
    return Fitted(
        export(with_stride(examples, merge, stride, seed), examples.inputs),
        with_linear(unseen, medians, share).numpy(),
        combination=tuple(round(each, 2) for each in combination.tolist()),
        weights=_pack(features, networks, share, stride),
    )


@single_threaded()
def refit(
    examples: Examples, weights: bytes, seed: int, progress: Progress, device: str = "cpu"
) -> Fitted:
    """Go on briefly from an earlier fit's `weights`. Raises ModelError if they do not fit."""
    stored, features = _unpack(weights), Features(examples)
    try:
        features.keep_units(stored)
        summary, steps = _describe(examples, features, seed)
        networks = _networks(examples, features, summary, steps, int(stored["members"]), seed)
        together = nn.ModuleList(networks)
        together.load_state_dict({name: stored[name] for name in together.state_dict()})
        share = stored["share"].reshape(features.horizon)
        stride = int(stored.get("stride", 1))  # an earlier release stored none
    except (KeyError, RuntimeError) as error:
        raise ModelError(f"its weights are for another network ({error})") from None

    ages = (examples.slot.max() - examples.slot) / examples.sizes.cycle
    recency = torch.from_numpy(1 / (ages + _RECENT_CYCLES)).float()
    recency /= recency.mean()
    Fitting(examples, summary, steps, Schedule(), device).resume(networks, recency, seed, progress)
    linear = Linear(features, summary.shape[1], steps.width)
    # It has no earlier fit to lean on, so it needs more of the older rows.
    linear.fit(summary, steps, torch.from_numpy(examples.outcomes), (1 + recency) / 2)
    merge = partial(Ensemble, features, networks, linear, share)
    graph = export(with_stride(examples, merge, stride, seed), examples.inputs)
    return Fitted(graph, None, weights=_pack(features, networks, share, stride))


def on_device(recipe: Recipe, device: str) -> Recipe:
    """The recipe with its networks trained on `device`, if it is this one."""
    if device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    kind, _, number = device.partition(":")
    if device != "cpu" and (kind != "cuda" or not (number or "0").isdecimal()):
        raise SettingsError(f"--device must be cpu, auto, cuda or cuda:N, not {device!r}")
    if device != "cpu" and int(number or 0) >= (count := torch.cuda.device_count()):
        raise SettingsError(f"--device {device}: PyTorch finds {count} GPUs; use --device auto")
    if recipe.fit is not fit:
        return recipe
    return replace(recipe, fit=partial(fit, device=device), refit=partial(refit, device=device))


def _describe(examples: Examples, features: Features, seed: int) -> tuple[Tensor, Steps]:
    shown = with_dropout(examples, seed) if examples.settings.covariates else examples
    return describe(shown, features)


def _networks(
    examples: Examples, features: Features, summary: Tensor, steps: Steps, count: int, seed: int
) -> list[EncoderDecoder]:
    settings = examples.settings
    widths = summary.shape[1], steps.width, features.candidates, features.dates
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        return [
            EncoderDecoder(*widths, settings.horizon, len(settings.levels)) for _ in range(count)
        ]


def _pack(features: Features, networks: list[EncoderDecoder], share: Tensor, stride: int) -> bytes:
    tensors = nn.ModuleList(networks).state_dict() | features.units()
    tensors |= {"share": share, "members": torch.tensor(len(networks))}
    tensors["stride"] = torch.tensor(stride)
    arrays: dict[str, Any] = {name: each.numpy() for name, each in tensors.items()}
    file = io.BytesIO()
    np.savez(file, **arrays)
    return file.getvalue()


def _unpack(weights: bytes) -> dict[str, Tensor]:
    try:
        arrays = np.lib.npyio.NpzFile(io.BytesIO(weights), allow_pickle=False)
        return {name: torch.from_numpy(each) for name, each in arrays.items()}
    except (zipfile.BadZipFile, ValueError, TypeError, EOFError) as error:
        raise ModelError(f"its weights are damaged ({error})") from None
