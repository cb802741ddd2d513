"""Stage 6 of the core, which detects drift and warns when a capacity may be exceeded."""
