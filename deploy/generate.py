"""Writes the dashboards and the message schemas: `python -m deploy.generate`."""

import json
from collections.abc import Mapping
from pathlib import Path

from grafana_foundation_sdk.cog.encoder import JSONEncoder

from deploy import archive_dashboard, dashboards
from foreband.schemas.contract import documents

_ROOT = Path(__file__).parents[1]


def generated() -> dict[Path, str]:
    """The text that each generated file should hold."""
    folders: dict[str, Mapping[str, object]] = {
        "deploy/grafana/dashboards": dashboards.dashboards() | archive_dashboard.dashboards(),
        "docs/schemas": documents(),
    }
    return {
        _ROOT / folder / name: json.dumps(document, cls=JSONEncoder, indent=2) + "\n"
        for folder, by_name in folders.items()
        for name, document in by_name.items()
    }


if __name__ == "__main__":
    for path, text in generated().items():
        path.write_text(text, encoding="utf-8")
