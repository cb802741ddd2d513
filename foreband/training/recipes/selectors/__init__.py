"""Selectors, which choose a model's input columns. Each module is one kind of `[selector]`.

Each wraps the function of the same name in `foreband.methods.feature_selection`, which describes
the method.
"""
