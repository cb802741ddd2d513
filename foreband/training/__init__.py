"""Fitting models on rows that the core makes, and replaying history to judge them."""
