"""Cut a table into shards of series, and replay and score them on threads or a Dask cluster."""
