"""Tail risk, and the channels through which it passes."""
