"""Reading recipe files, and merging each with the recipe that it `extends`."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from foreband.schemas.errors import SettingsError

Spec = dict[str, Any]
"""A recipe's tables, or one of them, as parsed from TOML."""

BUILTIN = Path(__file__).with_name("builtin")
"""The folder of the built-in recipes."""
TEXTS = ("summary", "citation", "differs", "ablation")
"""The keys that describe one recipe, and so are not inherited by a recipe that extends it."""


def builtin_names() -> list[str]:
    """Return the names of the built-in recipes, sorted."""
    return sorted(path.stem for path in BUILTIN.glob("*.toml"))


def read_spec(recipe: str) -> Spec:
    """Read a built-in recipe by name, or a `.toml` file by path, with `extends` resolved.

    Raises SettingsError if a recipe is missing, is not TOML, or extends itself.
    """
    return _read(recipe, Path(), ())


def merge(base: Mapping[str, Any], overrides: Mapping[str, Any]) -> Spec:
    """Return `base` with `overrides` applied, changing neither.

    Tables merge key by key. `false` removes a table, and a table of another `kind` replaces it.

    >>> base = {"model": {"kind": "lstm", "hidden": 8}, "tuner": {"kind": "cqr"}}
    >>> merge(base, {"model": {"hidden": 4}, "tuner": False})
    {'model': {'kind': 'lstm', 'hidden': 4}}
    >>> merge(base, {"model": {"kind": "tcn"}})["model"]
    {'kind': 'tcn'}
    """
    merged = dict(base)
    for key, value in overrides.items():
        old = merged.get(key)
        if isinstance(old, dict) and value is False:
            del merged[key]
        elif (
            isinstance(old, dict)
            and isinstance(value, dict)
            and value.get("kind", old.get("kind")) == old.get("kind")
        ):
            merged[key] = merge(old, value)
        else:
            merged[key] = value
    return merged


def _read(recipe: str, folder: Path, visited: tuple[Path, ...]) -> Spec:
    if not recipe.endswith(".toml") and recipe not in builtin_names():
        raise SettingsError(
            f"there is no recipe {recipe!r}; name a .toml file or one of: "
            + ", ".join(sorted({"default", *builtin_names()}))
        )
    path = folder / recipe if recipe.endswith(".toml") else BUILTIN / f"{recipe}.toml"
    if path.resolve() in visited:
        raise SettingsError(f"the recipe {path} extends itself")
    try:
        spec = tomllib.loads(path.read_text("utf-8-sig"))
    except OSError as error:
        raise SettingsError(f"cannot read the recipe {path}: {error.strerror}") from None
    except ValueError as error:
        raise SettingsError(f"the recipe {path} is not TOML: {error}") from None
    if "extends" not in spec:
        return spec
    base = _read(str(spec.pop("extends")), path.parent, (*visited, path.resolve()))
    return merge({key: value for key, value in base.items() if key not in TEXTS}, spec)
