"""The `default` recipe: an ensemble of quantile networks and a linear model, for all series."""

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
from foreband.training.default.response import fitting as responses
from foreband.training.default.response.model import FINAL, ResponseModel
from foreband.training.default.shares import choose_shares, with_linear
from foreband.training.default.steps import Steps, describe
from foreband.training.default.stride import choose_stride, with_stride
from foreband.training.export import export
from foreband.training.recipe import Fitted, Progress, Recipe
from foreband.training.threads import single_threaded

MEMBERS = 4
"""The number of networks in the ensemble."""
_RECENT_SHARE = 0.25
"""A refit weights an example by 1 / (age + this), with the age as a share of the history. So the
newest count five times as much as the oldest. With more, successive refits overfit recent weeks."""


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
    """Train the ensemble from scratch, and export it as one ONNX graph.

    With known covariates, the response model comes first, since its forecast is their feature.
    The networks and the linear member first learn from the earlier part of `Examples.split`. Their
    forecasts for the held-out part set the mixing weights (`shares`) and the decoders' stride
    (`stride`), and become `Fitted.validation`. The exported members have also learnt from the
    held-out part.

    `members` is the number of networks, and `device` the PyTorch device that trains them.
    `ssa=False` zeroes the features from singular spectrum analysis, to measure what they add.
    """
    responds = examples.met is not None and examples.settings.known
    rows = np.isfinite(examples.outcomes[:, 0]).sum()
    response = ResponseModel(examples, seed) if responds and rows >= responses.LEAST_ROWS else None
    features, shown = Features(examples, ssa, response), _as_shown(examples, seed)
    if response and features.scaler:
        responses.fit(response, features.scaler, examples, shown, seed)
    summary, steps = describe(shown, features)
    del shown
    networks = _networks(examples, features, summary, steps, members, seed)
    fitting = Fitting(examples, summary, steps, schedule, device)
    before_validation, unseen = fitting.run(networks, seed, progress)
    heap.trim()

    linear, (earlier, newest) = Linear(features, summary.shape[1], steps.width), examples.split()
    outcomes, weights = torch.from_numpy(examples.outcomes), torch.ones(len(examples))
    linear.fit(summary[earlier], steps[earlier], outcomes[earlier], weights[earlier])
    medians = linear.predict(summary[newest], steps[newest])
    share, combination = choose_shares(examples[newest], unseen, medians)
    merge = partial(Ensemble, features, before_validation, linear, share)
    stride = choose_stride(examples[earlier], examples[newest], merge, seed)
    linear.fit(summary, steps, outcomes, weights)
    return replace(
        _exported(examples, features, networks, linear, share, stride, seed),
        validation=with_linear(unseen, medians, share).numpy(),
        combination=tuple(round(each, 2) for each in combination.tolist()),
    )


@single_threaded()
def refit(
    examples: Examples, weights: bytes, seed: int, progress: Progress, device: str = "cpu"
) -> Fitted:
    """Fine-tune an earlier fit's `weights` on `examples`, favouring the recent ones.

    The networks and any response model take a few more steps, and the linear member is fitted from
    scratch. The covariates' scaling, the linear member's share and the stride are kept. Raises
    ModelError if the weights are damaged or belong to a network of another shape.
    """
    stored = _unpack(weights)
    ages = (examples.slot.max() - examples.slot) / max(np.ptp(examples.slot), 1)
    recency = torch.from_numpy(1 / (ages + _RECENT_SHARE)).float()
    recency /= recency.mean()
    response = ResponseModel(examples, seed) if "response.slopes" in stored else None
    features, shown = Features(examples, response=response), _as_shown(examples, seed)
    try:
        features.keep_units(stored)
        if response and features.scaler:
            responses.refit(response, features.scaler, examples, shown, recency.numpy())
        summary, steps = describe(shown, features, validating=False)
        del shown
        networks = _networks(examples, features, summary, steps, int(stored["members"]), seed)
        together = nn.ModuleList(networks)
        together.load_state_dict({name: stored[name] for name in together.state_dict()})
        share = stored["share"].reshape(features.horizon)
        stride = int(stored.get("stride", 1))  # an earlier release stored none
    except (KeyError, RuntimeError) as error:
        raise ModelError(f"its weights are for another network ({error})") from None

    Fitting(examples, summary, steps, Schedule(), device).resume(networks, recency, seed, progress)
    linear = Linear(features, summary.shape[1], steps.width)
    # The linear member starts from scratch, so it gives older examples more weight.
    linear.fit(summary, steps, torch.from_numpy(examples.outcomes), (1 + recency) / 2)
    return _exported(examples, features, networks, linear, share, stride, seed)


def on_device(recipe: Recipe, device: str) -> Recipe:
    """Return the recipe set to train its networks on `device`: cpu, auto, cuda or cuda:N.

    Only the default network can use a GPU, so any other recipe is returned unchanged. Raises
    SettingsError, whatever the recipe, if the device is misspelt or does not exist.
    """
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


def _as_shown(examples: Examples, seed: int) -> Examples:
    """Return the examples as the networks see them, with some of their covariates masked."""
    return with_dropout(examples, seed) if examples.settings.covariates else examples


def _exported(
    examples: Examples,
    features: Features,
    networks: list[EncoderDecoder],
    linear: Linear,
    share: Tensor,
    stride: int,
    seed: int,
) -> Fitted:
    """Merge the members into one graph, and return it with what a refit needs."""
    if response := features.response:
        response.chosen = FINAL
    merge = partial(Ensemble, features, networks, linear, share)
    graph = export(with_stride(examples, merge, stride, seed), features.inputs_of(examples[-20:]))
    weights = _pack(features, networks, share, stride)
    return Fitted(graph, None, weights=weights, response=response.description if response else None)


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
    """Serialise what `refit` needs as an .npz file. Its keys are stored, and must not change."""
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
