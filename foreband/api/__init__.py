"""The functions of the Python API, which do on DataFrames what the commands do on files."""
