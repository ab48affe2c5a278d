"""Several viewers on mounts of their own behind nginx, counted at the origin's port."""

import pytest

from support.deployment import Deployment, write_library
from support.mounts import needs_fuse
from support.network import Network, needs_network
from support.viewer import watch_together

pytestmark = [needs_network, needs_fuse, pytest.mark.timeout(600)]

VIEWERS, APART, RATE = 3, 2, 1_000_000
SIZE = 30 * RATE


def test_viewers_who_start_apart_are_coded_together_on_a_link_with_room_to_spare(tmp_path):
    """The paper's load is 1 film, and ordinary caches need 2. It must be nearer to the first."""
    library = write_library(tmp_path / "library", VIEWERS, SIZE)
    with (
        Network() as network,
        Deployment(network, tmp_path, library, "http", VIEWERS) as site,
        site.proxy(),
    ):
        site.fill()
        site.serve("1Gbit")
        films = [site.mount(user).folder / user.replace("user", "file") for user in site.hosts]
        before = network.sent()
        watch_together(films, library, RATE, APART)
        assert SIZE < network.sent() - before < 1.5 * SIZE
