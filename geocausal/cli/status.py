"""Exit codes."""

from enum import IntEnum


class Status(IntEnum):
    """How a command ended."""

    SUCCESS = 0
    FAILURE = 1
    MISTAKE = 2
    NOT_CONVERGED = 3
    INTERRUPTED = 130
