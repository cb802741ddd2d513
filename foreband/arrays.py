"""The NumPy array types that the whole package uses in its signatures."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]

NEVER = -(2**62)
"""A step number or time earlier than any real one, which stands for "not yet".

It is half of the lowest int64, so that subtracting it from a real time cannot overflow.
"""

HUGE = 1e30
"""The magnitude from which a value counts as missing, so that the rest fit in a float32."""
