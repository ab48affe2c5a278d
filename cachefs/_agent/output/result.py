"""What a `get` reports."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class GetResult:
    """What a `get` did, or in a dry run would do. Its fields are the keys of `--json`."""

    files: int = 0
    """How many files this call delivered."""
    bytes: int = 0
    already_there: int = 0
    queued: bool = False
    problems: list[str] = field(default_factory=list)
    """A sentence for each path that did not arrive, and for each deletion that was not made."""
    links: int = 0
    """How many links were delivered as links."""
    dangling: list[str] = field(default_factory=list)
    """Those of the links that point to nothing in the output."""
    deleted: list[str] = field(default_factory=list)
    planned: list[str] = field(default_factory=list)
    """In a dry run, the files, links and folders that would be written."""
    older: list[str] = field(default_factory=list)
    """The files that are in an older version, since the newest needs the link and that is down."""
