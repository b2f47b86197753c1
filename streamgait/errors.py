"""Errors that name their cause in one line, fit to show to a user."""

from importlib.util import find_spec


class StreamgaitError(Exception):
    """The base of all errors that a user can correct, in the input, the options or the system.

    Such an error is not a bug in streamgait. Its message names the cause in one line.
    """


class UsageError(StreamgaitError, ValueError):
    """A call or an option is wrong."""


class DataError(StreamgaitError, ValueError):
    """A recording, a stream or a label file is broken or ambiguous."""


class ModelError(StreamgaitError, ValueError):
    """A model is missing, damaged, or does not suit the channels."""


class LossError(StreamgaitError):
    """A run has ended without delivering all its events, or without recording all its samples."""


def require_extra(extra: str, *modules: str) -> None:
    """Raise an error that gives the install command, if a module of an optional extra is absent."""
    for module in modules:
        if find_spec(module) is None:
            raise StreamgaitError(
                f"this needs {module}, from the '{extra}' extra: "
                f'run pip install ".[{extra}]" in the streamgait checkout'
            )
