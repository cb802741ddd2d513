"""Turn a CSV, Parquet, xlsx or NEM12 file, or a DataFrame, into rows of cells."""
