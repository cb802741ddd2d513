"""Creates a user's Python model from the name that the settings give it."""

import sys
from functools import cache, reduce
from importlib import import_module
from importlib.util import module_from_spec, spec_from_file_location
from typing import Any

from foreband.inference.backend import one_line
from foreband.inference.protocol import Model, is_model
from foreband.schemas.errors import SettingsError
from foreband.schemas.members import installed


@cache
def load_model(member: str) -> Model:
    """Return the model that an entry point, `MODULE:CLASS` or `FILE.py:CLASS` names.

    The name may also stand for a ready instance, or for a function that returns one. Each name is
    loaded once in a process. Raises SettingsError if that fails, or the result is no model.
    """
    try:
        found = _find(member)
        model: Model = found() if isinstance(found, type) or not is_model(found) else found
    except (Exception, SystemExit) as error:
        cause = f"{type(error).__name__}: {one_line(error)}"
        raise SettingsError(f"cannot load the model {member!r}: {cause}") from None
    if not is_model(model):
        raise SettingsError(f"{member!r} is no model, as it has no method forecast(context)")
    return model


def _find(member: str) -> Any:
    if member in installed():
        return installed()[member].load()
    place, _, path = member.rpartition(":")
    if not place.endswith(".py"):
        return reduce(getattr, path.split("."), import_module(place))
    name = f"foreband_member_{abs(hash(place))}"  # so that a file cannot shadow a real module
    if not (specification := spec_from_file_location(name, place)) or not specification.loader:
        raise ImportError("it is not a Python file")
    module = sys.modules[name] = module_from_spec(specification)
    specification.loader.exec_module(module)
    return reduce(getattr, path.split("."), module)
