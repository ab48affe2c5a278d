"""Every error that a person may see. A message is one sentence: the cause, then the remedy."""

EXIT_PARTIAL = 3


class CachefsError(Exception):
    """The work failed. Every error that cachefs raises for a person to read is of this class."""

    exit_code = 1


class UsageError(CachefsError):
    """An argument or the configuration is wrong; nothing was changed."""

    exit_code = 2


class TryLaterError(CachefsError):
    """The same command may succeed later."""

    exit_code = 75


class CappedError(TryLaterError):
    """The link's data cap is reached. The message names no path, so anybody may be shown it.

    `cap` has some words that name the cap, and the day on which it ends.
    """

    def __init__(self, message: str, cap: str = "") -> None:
        super().__init__(message)
        self.cap = cap


class FormatError(CachefsError):
    """Stored or received bytes are damaged, or are not what they should be."""


class NewerFormatError(FormatError):
    """The data is sound but comes from a later version, so it must not be repaired away."""

    def __init__(self, what: str, found: int, known: int) -> None:
        super().__init__(
            f"{what} has format {found}, but this cachefs reads only up to format {known}; "
            "upgrade cachefs."
        )


class NoSpaceError(CachefsError):
    """A disk is full, or would fall under its floor of free space."""


class NotHeldError(CachefsError):
    """A cache lacks what it is asked for. The agent then gets those bytes another way."""
