"""A module for each kind of `[selector]`."""
