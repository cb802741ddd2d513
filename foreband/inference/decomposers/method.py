"""The base classes of the decomposers, with the options that all of them share."""

from typing import Annotated

import msgspec
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Count = Annotated[int, msgspec.Meta(ge=1, le=10_000)]


class Method(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The base of every kind of decomposer. Its fields are the options in the manifest."""

    source: str = "window"
    """The input to read: the core's `window`, or the name of an earlier decomposer."""
    row: Annotated[int, msgspec.Meta(ge=0)] = 0
    """The row of the source to read, such as a component. The window's values are in row 0."""
    span: Annotated[int, msgspec.Meta(ge=8)] = 168
    """The number of newest steps to read. A shorter source is read whole."""

    def run(self, values: Floats, horizon: int) -> Floats:
        """Return the result [origins, ...] for finite `values` [origins, steps].

        Each origin's result must depend on that origin's window alone.
        """
        raise NotImplementedError


class Decomposition(Method, frozen=True, kw_only=True):
    """A method that splits each window into components that add up to it."""

    keep: Count = 24
    """The number of newest steps of each component that are passed on, at most."""

    def run(self, values: Floats, horizon: int) -> Floats:
        """Return the newest steps of each component, as [origins, components, keep]."""
        return self.split(values)[:, :, -self.keep :]

    def split(self, values: Floats) -> Floats:
        """Split `values` [origins, steps] into components [origins, components, steps]."""
        raise NotImplementedError


def with_remainder(values: Floats, components: Floats) -> Floats:
    """Append to `components` [origins, count, steps] one more, so that they sum to `values`."""
    return np.concatenate([components, (values - components.sum(axis=1))[:, None]], axis=1)
