"""Combiners, which merge several models into one. Each module is one kind of `[combiner]`."""
