"""The service's second stage, which collects the forecasts of each tree and reconciles them.

The series of a tree may be forecast on different partitions, and at different moments. Each sends
its base forecast to its tree as a *part*. An origin *closes* once every series has reached it, or a
deadline has passed, and `core.hierarchy` then makes its forecasts add up. The schedules of a gate
are parts too, and close in the same way. Start at `stage.Reconciliation`.
"""

from foreband.stream.core.hierarchy.closed import Closed
from foreband.stream.reconciliation.parts import Part, parts_of
from foreband.stream.reconciliation.stage import Reconciliation

__all__ = ["Closed", "Part", "Reconciliation", "parts_of"]
