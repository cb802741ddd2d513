"""Self-contained HTML reports."""

from importlib.util import find_spec

from foreband.schemas.errors import SettingsError


def require_plotly() -> None:
    """Fail before the work that a report would show, and not after it."""
    if find_spec("plotly") is None:
        raise SettingsError(
            '--report needs plotly; run pip install ".[report]" in a clone, or leave it out'
        )
