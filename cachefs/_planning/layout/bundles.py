"""What a site keeps together on one machine: a file, or the small files of a folder."""

from collections import Counter
from collections.abc import Iterator
from math import ceil
from typing import NamedTuple

import numpy as np

from cachefs._base.ranges import Ranges
from cachefs._planning.layout.inputs import HORIZON, Inventory
from cachefs._planning.layout.ranking import Floats, Integers, extents, request_counts

_PRESUMED_REPEATS, _PRESUMED_OF = 0.5, 50
"""How often a file that was asked for once is asked for again, as if seen in so many files."""
_PACKS_PER_CACHE = 64
"""Adjacent small files that nobody has asked for are planned in packs, about so many to a cache."""


class Bundle(NamedTuple):
    """Addresses that are of most use if one machine has them all."""

    ranges: Ranges
    requests: float
    """The requests expected for each byte: one more than its history suggests."""


def bundles_of(inventory: Inventory, cache_size: int) -> Iterator[Bundle]:
    """Divide the library into bundles, for caches of about a size."""
    addresses, sizes = extents(inventory)
    if not len(sizes):
        return
    requests = _expected_requests(inventory)
    labels = _labels(inventory, addresses, sizes, cache_size)

    # Packs lie on a grid of addresses, so that they are the same from night to night.
    pack = 1 << max(cache_size // _PACKS_PER_CACHE, 1).bit_length() - 1
    starts, ends = np.full(len(sizes), addresses[-1]), np.zeros_like(sizes)
    np.minimum.at(starts, labels, addresses)
    np.maximum.at(ends, labels, addresses + sizes)
    is_packed = (ends - starts < pack) & (np.bincount(labels, requests, len(sizes)) == 0)
    labels = np.where(is_packed[labels], -1 - starts[labels] // pack, labels)

    order = np.argsort(labels, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    for runs in sorted(groups, key=lambda runs: int(runs[0])):
        at, size = addresses[runs], sizes[runs]
        ranges = Ranges.ascending(zip(at.tolist(), (at + size).tolist(), strict=True))
        yield Bundle(ranges, 1 + float(requests[runs] @ size) / ranges.size)


def _labels(inventory: Inventory, addresses: Integers, sizes: Integers, most: int) -> Integers:
    """Label each of the inventory's runs with the first of those that it belongs with.

    Files that share bytes, and then those of a folder, are joined as far as a cache holds them.
    """
    labels, members = np.arange(len(sizes)), dict[int, Integers]()
    groups = [(ranges, max(most, 2 * ranges.size)) for ranges in inventory.borrowers]
    for ranges, limit in groups + [(ranges, most) for ranges in inventory.folders]:
        starts, ends = np.array(list(ranges), dtype=np.int64).T
        low, high = (
            np.searchsorted(addresses, starts, "right") - 1,
            np.searchsorted(addresses, ends),
        )
        touched = np.concatenate([labels[a:b] for a, b in zip(low, high, strict=True)])
        joined = np.unique(touched).tolist()
        runs = np.concatenate([members.get(label, [label]) for label in joined])
        if sizes[runs].sum() <= limit:
            for label in joined:
                members.pop(label, None)
            labels[runs], members[joined[0]] = joined[0], runs
    return labels


def _expected_requests(inventory: Inventory) -> Floats:
    """How many more times each file will be asked for than one that never was.

    A first request overstates a file's popularity, and files without any are not unwanted. Both
    are corrected by how many files were asked for once and twice (Good and Turing's estimate).
    """
    counts = request_counts(inventory)
    times = Counter(map(ceil, counts[counts > 0].tolist()))
    unasked = min(times[1] / max(len(counts) - times.total(), 1), 1)
    once = min((2 * times[2] + _PRESUMED_REPEATS * _PRESUMED_OF) / (times[1] + _PRESUMED_OF), 1)
    return np.asarray(
        HORIZON * np.maximum(counts - (1 - once) * np.minimum(counts, 1) - unasked, 0)
    )
