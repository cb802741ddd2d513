"""What a recipe is: a way to fit a model on examples."""

from collections.abc import Callable
from dataclasses import dataclass

from foreband.schemas.errors import SettingsError
from foreband.stream.core.compiled import Singles
from foreband.training.examples import Examples

Progress = Callable[[float], None]
"""Called with each further share of the work that is done."""


@dataclass(frozen=True)
class Fitted:
    graph: bytes
    """ONNX, from the core's inputs to `quantiles`."""
    validation: Singles
    """[newest, horizon, levels] For the newest of `Examples.split`, made before learning them."""


@dataclass(frozen=True)
class Recipe:
    name: str
    fit: Callable[[Examples, int, Progress], Fitted]
    """Takes the examples and a seed."""


def find_recipe(name: str) -> Recipe:
    if name != "default":
        raise SettingsError(f"there is no recipe {name!r}; the recipes are: default")
    from foreband.training import default_recipe

    return Recipe(name, default_recipe.fit)
