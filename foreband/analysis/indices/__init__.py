"""The `factor_index` study, which combines many indicators into one index."""
