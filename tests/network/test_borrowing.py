"""A site whose files borrow from older versions. The tests run in order."""

import random
import shutil

import pytest

from support.deployment import write_library
from support.network import Network, needs_network
from support.site import Site

pytestmark = needs_network

FILE, KB = 2 << 20, 1000


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("borrowing")
    library = write_library(folder / "library", 3, FILE)
    with Network() as network, Site(network, folder, library, "multicast", 3, "3/4") as site:
        site.fill()
        site.switch_on()
        site.acquainted()
        site.until(lambda: all(map(site.is_proven, site.hosts)), "the proofs")
        yield site


def scatter_rows(path, seed):
    chance, data = random.Random(seed), bytearray(path.read_bytes())
    for _ in range(12):
        at = chance.randrange(len(data))
        data[at:at] = b"a new row\n"
    path.write_bytes(data)


def test_by_day_only_the_new_bytes_of_an_edited_file_cross(site):
    scatter_rows(site.library / "file1", 1)
    assert site.cost(lambda: site.verify([site.get("user1")])) < 40 * KB


def test_a_newcomer_fills_what_is_borrowed_from_neighbours_and_reads_it_with_no_origin(site):
    scatter_rows(site.library / "file2", 2)
    shutil.copy(site.library / "file3", site.library / "copy")
    (site.library / "file3").unlink()
    site.at_origin("place", "--wait").wait()

    site.switch_off(["user3"])
    shutil.rmtree(site.cache("user3") / "segments")
    assert site.cost(site.at("user3", "agent", "sync").wait) < 40 * KB

    site.daemon.kill()
    site.switch_off(["user2"])
    site.verify([site.get("user3", names=["file1", "file2", "copy"])])
