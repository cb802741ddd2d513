"""Errors that a user can act on. The command line prints them as one line, with no traceback."""


class ForebandError(Exception):
    """The base of every error that a user can fix.

    The message names the cause and, if there is one, the remedy. `foreband.forecast` and
    `foreband.backtest` raise its subclasses, so one `except` clause catches them all.

    Example:
        >>> from foreband.schemas.step import Step
        >>> try:
        ...     Step.parse("2bd")
        ... except ForebandError as error:
        ...     print(error)
        '2bd': trading days come one at a time; write 1bd
    """


class SettingsError(ForebandError, ValueError):
    """A setting is invalid, or at odds with a model or a topic."""


class DataError(ForebandError, ValueError):
    """A table cannot be read without guessing, or holds too little to work with."""


class StateError(ForebandError):
    """Stored state cannot be opened. It is left as it was."""


class ModelError(ForebandError):
    """A model version cannot be read or loaded."""


class InferenceError(ForebandError):
    """A model gave no usable answer in time. The fallback serves instead."""


class MemberError(InferenceError):
    """One of the `members` gave no usable answer in time. The others share its weight."""

    def __init__(self, member: str, cause: str) -> None:
        super().__init__(f"member {member}: {cause}")
        self.member = member


class SchemaUnavailable(ForebandError):
    """The schema registry cannot supply a record's schema at present.

    The record is not at fault.
    """


class RecordError(ForebandError, ValueError):
    """One record cannot be used, and goes to the dead letters.

    `reason` is one of a small fixed set, so it can be a metric label. `field` is the part at fault.
    """

    def __init__(self, reason: str, field: str, detail: str) -> None:
        super().__init__(f"{field}: {detail}")
        self.reason = reason
        self.field = field
