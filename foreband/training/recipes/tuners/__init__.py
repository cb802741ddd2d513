"""Tuners, which adjust a model's intervals. Each module is one kind of `[tuner]`."""
