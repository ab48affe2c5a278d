"""Some rows of every stripe, named by a cell size and a mask rather than by a tier and its seats.

Neighbours may follow different layouts, so this is how they tell each other, and the daemon, which
bytes they have and lack.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated

from msgspec import Meta, Struct

from cachefs._base.memo import cached_property
from cachefs._base.ranges import Ranges
from cachefs._base.records import Bytes

if TYPE_CHECKING:  # Every request imports this module, and most move no bytes.
    from cachefs._coding.array import Indices, Mask
    from cachefs._coding.kernel import Buffer


class RowSet(Struct, frozen=True, array_like=True, dict=True):
    """A set of rows: the addresses for which bit `address // cell % rows` is set.

    Those of a run, in address order and without padding, are its *packed* bytes.
    """

    cell: Annotated[int, Meta(ge=8, le=1 << 16)]
    rows: Annotated[int, Meta(ge=1, le=1 << 20)]
    bits: bytes
    """One bit for each row. Row 0 is the lowest bit of the first byte."""

    def __post_init__(self) -> None:
        if len(self.bits) != -(-self.rows // 8) or self._number >> self.rows:
            raise ValueError("a set of rows needs one bit for each")

    @classmethod
    def of(cls, cell: int, mask: "Mask") -> "RowSet":
        import numpy as np

        if mask.all():
            return ALL_ROWS
        return cls(cell, len(mask), np.packbits(mask, bitorder="little").tobytes())

    @classmethod
    def outside(cls, sets: Iterable["RowSet"]) -> "RowSet | None":
        """The rows that none of some sets has, or None if they have all between them.

        Rows of different grids do not line up, so the grid counts that leaves the least.
        """
        left = {ALL_ROWS.grid: 1}
        for rows in sets:
            left[rows.grid] = left.get(rows.grid, (1 << rows.rows) - 1) & ~rows._number
        (cell, count), bits = min(left.items(), key=lambda it: it[1].bit_count() / it[0][1])
        return cls(cell, count, bits.to_bytes(-(-count // 8), "little")) if bits else None

    @cached_property
    def _number(self) -> int:
        return int.from_bytes(self.bits, "little")

    @cached_property
    def mask(self) -> "Mask":
        import numpy as np

        bits = np.frombuffer(self.bits, np.uint8)
        return np.unpackbits(bits, count=self.rows, bitorder="little").astype(bool)

    @property
    def grid(self) -> tuple[int, int]:
        """The cell size and the number of rows. Only sets that share them can be compared."""
        return self.cell, self.rows

    def covers(self, other: "RowSet") -> bool:
        return self == ALL_ROWS or (self.grid == other.grid and not other._number & ~self._number)

    def size(self, start: int, end: int) -> int:
        """How many packed bytes a run has."""
        return self._rank(end) - self._rank(start)

    def size_in(self, ranges: Ranges) -> int:
        return sum(self.size(start, end) for start, end in ranges)

    def pick(self, start: int, end: int, data: Bytes, held: "RowSet | None" = None) -> memoryview:
        """Pack a run. `data` has all of its bytes, or the packed ones of `held`, which has more."""
        held = held or ALL_ROWS
        if held == self:
            return memoryview(data)
        wanted = self._cells(start, end)
        if held == ALL_ROWS:
            cells = _padded(data, start % self.cell, self.cell)
        else:
            cells = _padded(data, held._cut(start), self.cell)
            wanted = wanted[held._cells(start, end)]
        packed = cells.take(wanted.nonzero()[0], axis=0, mode="clip").reshape(-1)
        return packed.data[self._cut(start) :][: self.size(start, end)]

    def put(self, start: int, packed: Bytes, out: memoryview) -> None:
        """Invert `pick` into `out`, the bytes from `start` on. Its other rows are left alone."""
        if self == ALL_ROWS:
            out[:] = packed
            return
        import numpy as np

        packed, end = memoryview(packed), start + len(out)
        # The whole cells lie from `low` to `high`. One at each edge may be cut short.
        low = min(end, start + -start % self.cell)
        high = max(low, end - end % self.cell)
        head, tail = self.size(start, low), len(packed) - self.size(high, end)
        out[:head] = packed[:head]
        out[high - start :][: len(packed) - tail] = packed[tail:]
        if head < tail:
            cell = np.dtype((np.void, self.cell))
            places: Indices = self._cells(low, high).nonzero()[0]
            cells = np.frombuffer(out[low - start : high - start], cell)
            cells[places] = np.frombuffer(packed[head:tail], cell)

    def _rank(self, address: int) -> int:
        stripes, row = divmod(address // self.cell, self.rows)
        before = (self._number & ((1 << row) - 1)).bit_count()
        return (stripes * self._number.bit_count() + before) * self.cell + self._cut(address)

    def _cut(self, address: int) -> int:
        """How many bytes of these rows lie before an address in its own cell."""
        return address % self.cell if self._number >> (address // self.cell % self.rows) & 1 else 0

    def _cells(self, start: int, end: int) -> "Mask":
        """Whether each cell that a run touches is in these rows."""
        import numpy as np

        first, count = start // self.cell % self.rows, -(-end // self.cell) - start // self.cell
        return np.tile(self.mask, -(-(first + count) // self.rows))[first : first + count]


ALL_ROWS = RowSet(8, 1, b"\x01")


def _padded(data: Bytes, before: int, cell: int) -> "Buffer":
    """`data` as a table of whole cells, of which the first lacks its first `before` bytes."""
    import numpy as np

    given = np.frombuffer(data, np.uint8)
    if before or len(given) % cell:
        padded = np.empty(-(-(before + len(given)) // cell) * cell, np.uint8)
        padded[before : before + len(given)] = given
        given = padded
    return given.reshape(-1, cell)


class Portion(Struct, frozen=True, array_like=True):
    """The bytes of `ranges` that lie in `rows`."""

    rows: RowSet
    ranges: Ranges
