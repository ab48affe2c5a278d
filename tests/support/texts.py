"""Real text, which shrinks as a library's does: the source of Python's own library."""

import sysconfig
from functools import cache
from pathlib import Path


@cache
def sources(size):
    """Files of about `size` bytes in all, by relative path."""
    root, found = Path(sysconfig.get_path("stdlib")), {}
    for path in sorted(root.rglob("*.py")):
        if "site-packages" not in path.parts:
            found[str(path.relative_to(root))] = data = path.read_bytes()
            if (size := size - len(data)) <= 0:
                return found
    raise AssertionError("Python's library is too small")


def text(size):
    return b"".join(sources(size).values())[:size]


def write_sources(folder, size):
    for name, data in sources(size).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)
    return folder
