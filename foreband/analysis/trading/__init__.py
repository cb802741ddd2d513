"""The `overnight` and `low_high` studies, of open, low, high and close prices."""
