"""A module for each kind of `[combiner]`."""
