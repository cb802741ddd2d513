"""Commands for the studies that sum up many indicators."""

from collections.abc import Callable

COMMANDS: tuple[Callable[..., None], ...] = ()
