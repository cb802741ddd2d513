"""Hierarchical reconciliation, which makes a tree's forecasts add up. Start at `reconciler`.

Each series in the tree is a *node*, and its own forecast before reconciliation is its *base*
forecast. A parent with readings of its own is *metered*, and may differ from the total of its
children by a *remainder*. A parent without readings is a *sum*, and the argument `sums` [nodes]
marks those. Memories are counted in *spans*: a span is the longest of a seasonal cycle, the horizon
and 12 steps.

The package is plain numpy, with no compiled code.
"""
