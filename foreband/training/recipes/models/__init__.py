"""Learners, which fit forecasting models. Each public module is one kind of `[model]`.

A module's learner is the struct that holds its options. Its PyTorch modules are the fitted model,
written as tensor operations so that it can be exported to ONNX.
"""
