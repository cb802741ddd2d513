"""The whole service on real data, in one command."""
