"""Which file each request means, and how large it is: by a library, or by the trace alone."""

from collections import Counter
from collections.abc import Iterable, Mapping

from cachefs._base.errors import UsageError
from cachefs._base.text import plural, show
from cachefs._base.units import KIB, MIB, format_size
from cachefs._planning.simulation.trace.rows import NO_BYTES, Report, Row, plain_path
from cachefs._planning.simulation.trace.selection import joined

_USUAL_SIZE = 8 * MIB
_DEEPEST_TOP = 8
"""The most parts of a URL that may stand before a path in the library."""
_HEADERS = 8 * KIB
"""The bytes by which the headers of two responses may differ, if one has a TLS handshake."""

_Files = tuple[list[Row], dict[str, int]]
"""Rows with their files' paths and no queries, and the size at each path."""


def named_files(rows: list[Row], file_size: int | None, report: Report) -> _Files:
    """The library is what the trace names.

    A query may be a token, or may choose the file. So URLs that differ only in their queries are
    one file if they are of one size, and several if not.
    """
    known = _sizes(rows)
    if report.counts_headers:
        known = _evened(known)
    if not known and file_size is None:
        file_size = _USUAL_SIZE
        report.notes.append(
            f"{report.what} has no sizes, so every file counts as {format_size(file_size)}; "
            "add a size column, --library or --file-size."
        )
    elif file_size is not None and known:
        unknown = plural(len({row.url for row in rows} - known.keys()), "file")
        report.notes.append(f"Took sizes from {report.what}; --file-size is for {unknown} without.")
    names: dict[tuple[str, int], str] = {}
    sizes: dict[str, int] = {}
    kept = []
    for row in rows:
        size = known.get(row.url, file_size)
        if size is None and not report.is_log:
            raise UsageError(
                f"Line {row.line} of {report.what} has no size for '{show(row.path[:200])}'; "
                "fill it in, or give --file-size for such files."
            )
        if not size:
            report.skip(row.line, NO_BYTES)
            continue
        name = names.setdefault(
            (row.path, size), f"{row.path}?{size}" if row.path in sizes else row.path
        )
        sizes[name] = size
        kept.append(row._replace(path=name, query="") if row.query or name != row.path else row)
    if not kept:
        raise report.nothing_left("give other files or sizes")
    return kept, sizes


def _sizes(rows: list[Row]) -> dict[tuple[str, str], int]:
    """The largest answer to each path and query, since a client that hangs up is logged with less.

    If the largest was a range, the file was never sent whole: it is the most that one user got.
    """
    sizes = _largest(rows)
    whole = _largest(row for row in rows if not row.partial)
    ranged = [row for row in rows if whole.get(row.url) != sizes.get(row.url)]
    return sizes | _largest(joined(ranged))


def _evened(sizes: dict[tuple[str, str], int]) -> dict[tuple[str, str], int]:
    """Give one size to the URLs of a path whose sizes could differ by their headers alone."""
    evened = {}
    largest: dict[str, int] = {}
    for (path, query), size in sorted(sizes.items(), key=lambda item: -item[1]):
        if path not in largest or largest[path] - size > min(_HEADERS, size / 100):
            largest[path] = size
        evened[path, query] = largest[path]
    return evened


def _largest(rows: Iterable[Row]) -> dict[tuple[str, str], int]:
    sizes: dict[tuple[str, str], int] = {}
    for row in rows:
        if row.size and row.size > sizes.get(row.url, 0):
            sizes[row.url] = row.size
    return sizes


def in_library(rows: list[Row], library: Mapping[bytes, int], report: Report) -> _Files:
    """The library has the files and their sizes, whatever the trace says of them."""
    sizes = {path.decode(errors="surrogateescape"): size for path, size in library.items()}
    paths = {plain_path(path): path for path in sizes}
    top = _top(rows, paths) if report.is_log else 0
    kept: list[Row] = []
    for row in rows:
        path = paths.get(_below(row.path, top))
        if path is None and not report.is_log:
            raise UsageError(
                f"Line {row.line} of {report.what} names '{show(row.path[:200])}', which is no "
                "file in the library; give paths from the library's top, or leave out --library."
            )
        if path is None:
            report.skip(row.line, "for no file in the library")
        elif not sizes[path]:
            report.skip(row.line, "for an empty file")
        else:
            if top and not kept:
                report.notes.append(
                    f"Took URLs like '{show(row.path[:200])}' to mean '{show(path[:200])}'."
                )
            kept.append(row._replace(path=path, query=""))
    if not kept:
        raise report.nothing_left("give the folder that it is about as --library, or none")
    return kept, {path: size for path, size in sizes.items() if size}


def _top(rows: list[Row], paths: Mapping[str, str]) -> int:
    """How many parts of a URL lead to the library: a host, and a folder that it is served under."""
    counts = Counter(row.path for row in rows)
    return max(
        range(_DEEPEST_TOP),
        key=lambda top: sum(count for url, count in counts.items() if _below(url, top) in paths),
    )


def _below(path: str, top: int) -> str:
    return "/".join(path.split("/")[top:]) if top else path
