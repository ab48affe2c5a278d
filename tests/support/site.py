"""A `Deployment` with neighbours on, whose agents can be switched on and off."""

import re
from contextlib import suppress

from cachefs._agent.neighbours.state import State
from cachefs._base.ranges import EVERYTHING
from cachefs._origin.home import Home
from cachefs._store.cache import Cache
from support import warm
from support.deployment import Deployment


class Site(Deployment):
    """With `on` false, it begins as a home without neighbours."""

    giver = warm.script(
        "import os, cachefs_cli.main; os.nice = lambda _: 0; cachefs_cli.main.run()"
    )
    """`cachefs`, but giving at the usual priority. At its own, it would be slow beside the work of
    other tests, and rightly avoided."""

    def __init__(self, *arguments, on=True, **options):
        super().__init__(*arguments, **options)
        self.running = {}
        if on:
            self.configure(neighbours="true")

    def configure(self, **settings):
        """Replace each key's line in the config, as an admin would."""
        config = self.home / "cachefs.toml"
        text = config.read_text()
        for key, value in settings.items():
            text, count = re.subn(rf"(?m)^(# )?{key} = .*", f"{key} = {value}", text)
            assert count == 1, key
        config.write_text(text)

    def state(self, user):
        return State(self.cache(user))

    def segments(self, users=None):
        """When each segment's file was written."""
        paths = (path for u in users or self.hosts for path in self.cache(u).glob("segments/*"))
        written = {}
        for path in paths:
            with suppress(FileNotFoundError):  # A running agent has just swept it away.
                written[path] = path.stat().st_mtime_ns
        return written

    def written_since(self, before):
        """The bytes of the segments that are not as in an earlier result of `segments`."""
        return sum(path.stat().st_size for path, _ in self.segments().items() - before.items())

    def is_proven(self, user):
        """Whether a user can check its neighbours' bytes of every file."""
        with Cache(self.cache(user)).catalog as catalog:
            blocks = list(catalog.proofs.blocks(EVERYTHING))
            return bool(blocks) and all(block.proof for block in blocks)

    def switch_on(self, users=None, programs=()):
        for user in users or self.hosts:
            program = dict(programs).get(user, None if user in self.programs else self.giver)
            self.running[user] = self.at(user, "agent", "run", program=program)

    def switch_off(self, users):
        """Without a word, as in a power cut."""
        for user in users:
            self.running.pop(user).kill()

    def acquainted(self, users=None):
        """Wait until each of these running agents has greeted all the others."""
        users = list(users or self.running)

        def knows_the_others(user):
            state, others = self.state(user), {self.hosts[u].address for u in users if u != user}
            return state.is_served and others <= {at.host for at in state.seen()}

        what = "the neighbours to find each other"
        self.until(lambda: all(map(knows_the_others, users)), what, self.running.values())

    def overhearing(self):
        """Wait until the daemon would tell the running agents of a broadcast, and no others."""
        with Home(self.home).ledger as ledger:
            self.until(
                lambda: {u for u, s in ledger.users().items() if s.overhearing} == {*self.running},
                "the agents to overhear",
                self.running.values(),
            )

    def add_user(self, user):
        """Enrol a newcomer, with a place in the layout and an empty cache."""
        self.hosts[user] = self.network.add_host()
        self.at_origin("users", "add", user).wait()
        self.at_origin("place").wait()
        self.at(
            user, "agent", "join", self.at_origin("users", "invite", user).wait().strip()
        ).wait()

    def cost(self, action):
        """The bytes that leave the origin's port during a call."""
        before = self.network.sent()
        action()
        return self.network.sent() - before
