"""Recipe files: finding one, following `extends`, and laying overrides over it."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from foreband.schemas.errors import SettingsError

Spec = dict[str, Any]
"""A recipe's tables, as TOML gives them."""

BUILTIN = Path(__file__).with_name("builtin")
TEXTS = ("summary", "citation", "differs", "ablation")
"""What describes one recipe, and so does not pass to another that extends it."""


def builtin_names() -> list[str]:
    return sorted(path.stem for path in BUILTIN.glob("*.toml"))


def read_spec(recipe: str) -> Spec:
    """A built-in recipe by its name, or any by the path of its `.toml`, with `extends` resolved."""
    return _read(recipe, Path(), ())


def merge(base: Mapping[str, Any], overrides: Mapping[str, Any]) -> Spec:
    """Tables merge key by key. `false` removes a table, and one of another `kind` replaces it.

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
