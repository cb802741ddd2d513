"""Stage 1: place readings on the time grid, and join them with their covariates."""
