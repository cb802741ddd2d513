"""Tables of a model's findings: what its recipe learnt in training, such as selected features.

Findings are stored as JSON in the manifest. One of an unknown kind, which a user's own part of a
recipe may have made, gets a table too.
"""

from typing import Any

import pandas as pd

FEATURES, FACTORS = "Selected features", "Active factors"
_TITLES = {
    "features": FEATURES,
    "latent_factors": FACTORS,
    "subsets": "Subsets of drivers",
    "weights": "Weights of the models",
    "comparison": "Comparison of the models",
    "factors": "Factors on the bounds",
    "bands": "Settings for each band of horizons",
    "horizons": "Fit at each horizon",
}


def tables(findings: dict[str, Any], owner: str = "") -> dict[str, pd.DataFrame]:
    """Return a table for each finding that is not empty, keyed by its title.

    Where a recipe fits several models, a title names the one that it is about. `owner` is that
    ending of the title.

    >>> tables({"weights": [{"horizons": [2, 3], "of": {"gru": 0.4}}]})["Weights of the models"]
    ... # doctest: +NORMALIZE_WHITESPACE
              gru
    horizons
    2-3       0.4
    """
    found: dict[str, pd.DataFrame] = {}
    for key, finding in findings.items():
        if key == "members":
            for member, theirs in finding.items():
                found |= tables(theirs, f"{owner} of {member}")
        elif finding:
            found[_TITLES.get(key, key) + owner] = _table(key, finding)
    return found


def _table(key: str, finding: Any) -> pd.DataFrame:
    if key == "comparison":
        errors = pd.DataFrame({"error": finding["errors"]})
        return errors.assign(chosen=errors.index == finding["chosen"])
    if not (isinstance(finding, list) and all(isinstance(each, dict) for each in finding)):
        entries = finding if isinstance(finding, dict) else {key: finding}
        return pd.DataFrame({"value": {name: _cell(each) for name, each in entries.items()}})
    frame = pd.DataFrame([_row(each) for each in finding], index=range(1, len(finding) + 1))
    index = [name for name in ("name", "factor", "horizons") if name in frame]
    return frame.set_index(index[0]) if index else frame


def _row(entry: dict[str, Any]) -> dict[str, Any]:
    row = {name: _cell(each) for name, each in entry.items() if name != "of"}
    if "horizons" in entry:
        row["horizons"] = "-".join(map(str, dict.fromkeys(entry["horizons"])))
    return row | dict(entry.get("of", {}))


def _cell(value: Any) -> Any:
    if isinstance(value, dict):
        return ", ".join(f"{name} {_cell(each)}" for name, each in value.items())
    return ", ".join(map(str, value)) if isinstance(value, list) else value
