"""`foreband demo`, which runs the whole service on real data with one command."""
