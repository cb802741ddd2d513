"""The learner for a regressor that was given in Python, and that no table can describe in full."""

from typing import Any

import msgspec

from foreband.training.recipes.models.regressor import Regressor


class GivenRegressor(Regressor, frozen=True):
    """A `Regressor` that holds its estimator, such as a pipeline, in place of building it."""

    given: Any = None

    def estimator(self) -> Any:
        """Return the estimator, which is never fitted itself."""
        return self.given

    def table(self) -> dict[str, Any]:
        """Return the table of a `Regressor`, whose `unstored` keeps it from being retrained."""
        options = msgspec.structs.asdict(self)
        del options["given"]
        return Regressor(**options).table()
