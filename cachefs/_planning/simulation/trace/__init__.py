"""From the log or table that an admin has, to requests that can be simulated.

- `lines` unpacks and decodes the file as a stream, within bounds.
- `logs` reads the lines of a web server or of squid, and `table` those of a CSV.
- `dates` and `numbers` read one value, and `times` a table's whole column of times.
- `rows` is what both give, and the `Report` of all that was left out or assumed.
- `clients` decides which machine made each request.
- `selection` keeps the busiest users and the latest requests.
- `files` decides which file each request means, and how large it is.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import islice
from typing import BinaryIO

from cachefs._planning.simulation.trace.clients import by_machine
from cachefs._planning.simulation.trace.files import in_library, named_files
from cachefs._planning.simulation.trace.lines import read_lines
from cachefs._planning.simulation.trace.logs import is_log, read_log
from cachefs._planning.simulation.trace.rows import Report
from cachefs._planning.simulation.trace.selection import downloads, within_limits
from cachefs._planning.simulation.trace.table import read_table

_SAMPLE_LINES = 200


@dataclass(frozen=True)
class Trace:
    """A library, and requests for its whole files."""

    sizes: dict[bytes, int]
    """Each file's size, in the order of the paths. No file is empty."""
    asks: list[tuple[float, str, bytes]]
    """Seconds, user and path, in order of time."""
    skipped: dict[str, int]
    """How many lines were left out, by reason."""
    notes: list[str]
    """Sentences for the user: what was left out, cut or assumed."""


def load_trace(
    file: BinaryIO,
    what: str,
    library: Mapping[bytes, int] | None = None,
    file_size: int | None = None,
    date_order: str | None = None,
) -> Trace:
    """Read a trace in any format that we know. `what` names it in errors.

    A file's size comes from `library`, or else from the trace, or else is `file_size`.
    `date_order`, one of `dates.ORDERS`, is for a table whose dates do not show their own.
    """
    report = Report(what)
    lines = read_lines(file, report)
    sample = list(islice(lines, _SAMPLE_LINES))
    if is_log(sample):
        found = read_log(sample, lines, report)
    else:
        found = read_table(sample, lines, date_order, report)
    rows = by_machine(downloads(found, report), report)
    if library is None:
        rows, sizes = named_files(rows, file_size, report)
    else:
        rows, sizes = in_library(rows, library, report)
    rows = within_limits(rows, sizes, report)
    asks = [(row.time, row.user, row.path.encode(errors="surrogateescape")) for row in rows]
    if library is None:
        sizes = {row.path: sizes[row.path] for row in rows}
    files = sorted((path.encode(errors="surrogateescape"), size) for path, size in sizes.items())
    return Trace(dict(files), asks, dict(report.skipped), report.sentences())
