"""A module for each kind of `[tuner]`."""
