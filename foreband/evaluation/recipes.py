"""The models that a command was asked for. PyTorch is imported only if one needs training."""

from importlib.util import find_spec
from pathlib import Path

from foreband.inference import ModelVersion, Repository
from foreband.schemas.errors import DataError, SettingsError
from foreband.schemas.messages import FALLBACK
from foreband.training.data.history import History
from foreband.training.recipe import Recipe, Tracker


def recipe_of(given: str | Recipe, device: str) -> Recipe | None:
    """The recipe with this name or file. The fallback has none."""
    if isinstance(given, Recipe):
        return given
    if given == FALLBACK:
        return None
    if find_spec("torch") is None:
        raise SettingsError(
            'training needs torch; run pip install ".[train]" in a clone, or give --model fallback'
        )
    from foreband.training.default.default_recipe import on_device
    from foreband.training.recipes.assembly import find_recipe

    return on_device(find_recipe(given), device)


def trained(
    recipe: Recipe, history: History, repository: Path, seed: int, track: Tracker
) -> ModelVersion:
    from foreband.training.train import train

    with track(f"training {recipe.name}") as progress:
        try:
            return train(history, recipe, Repository(repository), seed=seed, progress=progress)
        except DataError as error:
            raise DataError(f"{error}; --model fallback needs no training") from None
