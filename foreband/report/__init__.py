"""The HTML reports that `--report` writes. Each is one file that needs no network to open."""

from importlib.util import find_spec

from foreband.schemas.errors import SettingsError


def require_plotly() -> None:
    """Raise `SettingsError` if Plotly is not installed.

    Commands call this first, so that they fail before the long work that the report would show.
    """
    if find_spec("plotly") is None:
        raise SettingsError(
            '--report needs plotly; run pip install ".[report]" in a clone, or leave it out'
        )
