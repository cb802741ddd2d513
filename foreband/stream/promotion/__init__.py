"""Which version of a model serves, and which runs in shadow. Nothing here does I/O."""
