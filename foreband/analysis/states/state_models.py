"""The mixture that labels days by their spectra, and a walk-forward test of classifiers."""

import warnings

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import MinMaxScaler, StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

from foreband.analysis.states.focal import Loss, boosted_scores
from foreband.analysis.states.twin_svm import Mask, TwinSvm
from foreband.inference.decomposers.method import Floats

LOSSES = {"xgboost": Loss(), "weighted_xgboost": Loss(weight=3), "focal_xgboost": Loss(focus=1.5)}
MODELS = ("svm", "twin_svm", *LOSSES)
BASELINES = ("same_as_last", "majority", "always_risk", "coin_toss")
_KEPT = 10
"""The number of features that the classifiers are given: the most important in a decision tree."""


def label(shapes: Floats, known: int) -> Mask:
    """Return a mask [days] of the risk state, for `shapes` [days, (width, asymmetry)].

    A Gaussian mixture of two clusters is fitted to the first `known` rows, and then labels all of
    them. The risk state is the cluster with the greater mean width.
    """
    scaled = StandardScaler().fit(shapes[:known]).transform(shapes)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        mixture = GaussianMixture(2, n_init=3, random_state=0).fit(scaled[:known])
    return np.asarray(mixture.predict(scaled) == mixture.means_[:, 0].argmax())


def walk_forward(
    shapes: Floats, features: pd.DataFrame, origins: range, ahead: int
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Predict the state `ahead` days on, for each day from the first of `origins`.

    At the close of each origin, the labels, the choice of features and the classifiers are fitted
    anew to what is known by then. They serve until the next origin. `shapes` [days, 2] is as for
    `label`, and `features` has a row for each day.

    Returns the predictions, with a row for each day, and a ranking of the features. The ranking has
    each feature's mean importance, and the share of the fits that kept it.
    """
    blocks, gains = [], []
    for origin in origins:
        days = np.arange(origin, min(origin + origins.step, len(features)))
        states = label(shapes, origin + 1)
        # The newest days' own targets lie beyond the origin, so they cannot be learnt from.
        past, outcomes = features.to_numpy()[: origin + 1 - ahead], states[ahead : origin + 1]
        tree = DecisionTreeClassifier(criterion="entropy", random_state=0)
        scaler = MinMaxScaler().fit(past)
        past, new = scaler.transform(past), scaler.transform(features.to_numpy()[days])
        gain = tree.fit(past, outcomes).feature_importances_
        kept = np.argsort(-gain, kind="stable")[:_KEPT]
        block = {
            "fitted_at": features.index[origin],
            "state": states[days],
            "actual": pd.Series(states, dtype="boolean").shift(-ahead).array[days],
            **_predict(past[:, kept], outcomes, new[:, kept]),
            "same_as_last": states[days],
            "majority": outcomes.mean() > 0.5,
            "majority_probability": outcomes.mean(),
        }
        blocks.append(pd.DataFrame(block, features.index[days]))
        gains.append(pd.DataFrame({"gain": gain, "kept": np.isin(range(len(gain)), kept)}))
    ranking = pd.concat(gains).groupby(level=0).mean().set_axis(features.columns.rename("feature"))
    return pd.concat(blocks), ranking.sort_values("gain", ascending=False, kind="stable")


def _predict(past: Floats, outcomes: Mask, new: Floats) -> dict[str, Mask | Floats]:
    """Fit each classifier to `past` and `outcomes`, and return its predictions for `new`."""
    made: dict[str, Mask | Floats]
    if min(outcomes.sum(), (~outcomes).sum()) < 2:
        made = dict.fromkeys(("svm", "twin_svm"), np.full(len(new), outcomes.mean() > 0.5))
    else:
        made = {
            "svm": SVC(class_weight="balanced").fit(past, outcomes).predict(new),
            "twin_svm": TwinSvm(past, outcomes).predict(new),
        }
    for name, loss in LOSSES.items():
        scores = boosted_scores(loss, past, outcomes, new)
        made |= {name: scores > 0, f"{name}_probability": loss.probability(scores)}
    return made


def skill(actual: Mask, called: Floats) -> dict[str, float]:
    """Return the classification scores with risk as the positive class, and NaN where undefined.

    `called` [days] is 1 where risk was predicted and 0 where it was not. For a random rule, it is
    the probability of predicting risk.
    """
    hits, passes = called[actual].sum(), (1 - called[~actual]).sum()
    with np.errstate(invalid="ignore"):
        recall, specificity = hits / actual.sum(), passes / (~actual).sum()
        return {
            "f1": 2 * hits / (called.sum() + actual.sum()),
            "g_mean": np.sqrt(recall * specificity),
            "recall": recall,
            "specificity": specificity,
            "accuracy": (hits + passes) / len(actual),
        }


def score(predictions: pd.DataFrame) -> pd.DataFrame:
    """Return the scores of each model and baseline, over the days whose outcome is known."""
    known = predictions.dropna(subset="actual").assign(always_risk=1.0, coin_toss=0.5)
    actual = known["actual"].to_numpy(bool)
    rows = {}
    for name in (*MODELS, *BASELINES):
        chance = known.get(f"{name}_probability", np.nan)
        brier = np.mean((np.asarray(chance) - actual) ** 2)
        rows[name] = skill(actual, known[name].to_numpy(float)) | {"brier": brier}
    return pd.DataFrame(rows).T.rename_axis("model")
