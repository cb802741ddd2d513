"""Replaying a table through the streaming core, to make training examples."""
