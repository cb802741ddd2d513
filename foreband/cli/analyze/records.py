"""Commands for the studies of dated, tagged records."""

from collections.abc import Callable

COMMANDS: tuple[Callable[..., None], ...] = ()
