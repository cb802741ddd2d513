"""Commands for the studies of returns."""

from collections.abc import Callable

COMMANDS: tuple[Callable[..., None], ...] = ()
