"""The history of a series, as Kafka's topics hold it, for `foreband load` and for retraining.

`pieces` is the format of loaded readings, `merge` decides what wins, and `topics` does the reading.
"""
