"""`foreband explain`: which inputs a model relies on, and why it gave one forecast.

The method is SHAP (Lundberg and Lee 2017). It treats the model as a black box, so it suits every
recipe. `run.explain` is the entry point, and takes the ensemble that `models` has found. It replays
the series (`origins`), divides the model's inputs into named groups (`groups`), computes their
Shapley values (`attribution`), and returns an `Explanation`. Other members get only their weights.
"""
