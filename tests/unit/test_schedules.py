"""The agent's engine with the scheduler and the sources, under seeded schedules of faults."""

import logging
from collections import Counter
from functools import partial
from types import SimpleNamespace

import pytest

from cachefs._agent.caching.fill import Fill
from cachefs._agent.engine.patience import Verdict
from cachefs._agent.engine.states import TRANSITIONS, State
from cachefs._agent.reading.blocks import BlockRange, InMemory, VersionGoneError
from cachefs._agent.requesting.delivery import Delivery
from cachefs._base.errors import NoSpaceError, TryLaterError
from cachefs._base.ranges import Ranges
from cachefs._store.entries import BLOCK, ranges_of
from support.memory_cache import EPOCH, MemoryCopy, use_memory
from support.schedules import SIZES, TIMEOUT, World

SCHEDULES, BATCHES = 1000, 10
STORMY = 3.0
"""Seconds of virtual time within which faults begin."""


@pytest.fixture(autouse=True)
def in_memory(monkeypatch):
    use_memory(monkeypatch)
    logging.disable(logging.WARNING)
    yield
    logging.disable(logging.NOTSET)


class Sink:
    """Takes a want's blocks, and holds each to the first invariant: never a wrong byte."""

    def __init__(self, library, *, is_full=False):
        self.library, self.got, self.is_full = library, Ranges(), is_full

    def keep(self, entry, number, block):
        if self.is_full:
            raise NoSpaceError("The output's disk is full.")
        start = entry.address + number * BLOCK
        right = self.library.data[start : min(start + BLOCK, entry.end)]
        assert block == right, "a wrong block was given out"
        assert start not in self.got, "a block was given out twice"
        self.got |= Ranges.span(start, start + len(block))


class Named(InMemory):
    """Files by name, as a `get` asks for them."""

    def __init__(self, paths, sink):
        super().__init__(paths)
        self._sink = sink

    def resolve(self, catalog, unsettled):
        found = filter(None, map(catalog.entry, self.paths))
        self._files = sorted(found, key=lambda entry: entry.address)
        self._hashes = {entry.address: catalog.hashes(entry) for entry in self._files}
        self._parts, self.wanted = {}, ranges_of(self._files)
        self.missing, self.have = self.wanted - self._sink.got, self.wanted & self._sink.got

    def _give(self, entry, number, block):
        self._sink.keep(entry, number, block)


def want(world, machine, paths, *, by_name=True, delay=0.0, hold=0.0, is_full=False):
    """Start a delivery. Return its transfer, with its `assembly` and `sink`."""
    sink, library = Sink(world.library, is_full=is_full), world.library
    if by_name:
        assembly = Named(paths, sink)
        assembly.copies = world.happens(0.5)
    else:
        entry = library.files[paths[0]]
        keep = partial(sink.keep, entry)
        assembly = BlockRange(entry, library.hashes(entry), EPOCH, range(entry.blocks), keep)
        assembly.wanted = assembly.want
    (delivery := Delivery(machine, assembly)).hold = hold
    transfer = world.start(machine, delivery, delay)
    transfer.assembly, transfer.sink = assembly, sink
    return transfer


def refill(world, machine, delay):
    """Empty a cache, and start its fill."""
    machine.cache.ids.clear()
    fill = Fill(machine, gives_way=False)
    fill._job = SimpleNamespace(remember=lambda _: None)
    transfer = world.start(machine, fill, delay)
    transfer.cache = machine.cache
    return transfer


def with_neighbours(world):
    caches = [machine.cache for machine in world.machines]
    for cache in caches:
        cache.site.join(caches)
    return caches


def schedule_faults(world):
    """Each of them passes, or leaves the origin as a source."""
    dice, daemon, library = world.dice, world.daemon, world.library

    def restart(_cache):
        world.stop_daemon()
        world.after(dice.uniform(0, 20), lambda: setattr(daemon, "is_up", True))

    def edit(_cache):
        library.edit(dice.choice(sorted(library.files)))
        daemon.readmit()

    def borrow(_cache):
        library.borrow(dice.choice(sorted(library.files)), dice)
        daemon.readmit()

    def spoil_recent(cache):
        cache.recent.blocks = dict.fromkeys(cache.recent.blocks)

    def spoil_segment(cache):
        cache.damaged.update(dice.sample(sorted(cache.ids), min(1, len(cache.ids))))
        cache.was_damaged = True

    faults = [
        restart,
        edit,
        borrow,
        spoil_recent,
        spoil_segment,
        lambda cache: cache.ids.discard(dice.choice(sorted(cache.ids) or [0])),
        lambda cache: setattr(cache.catalog, "is_damaged", True),
        lambda cache: setattr(cache.recent, "is_full", True),
        lambda cache: setattr(cache, "lies", True),
        lambda cache: setattr(cache, "is_on", False),
    ]
    for fault in dice.choices(faults, k=dice.randrange(6)):
        when = dice.choice([0.0, dice.uniform(0, STORMY)])
        world.after(when, partial(fault, dice.choice(world.machines).cache))
    world.loss, world.delay = dice.choice([0, 0.1, 0.3]), dice.choice([0, 0.05, 1.0])
    world.admitting = dice.choice([0, 0, 2.5])
    world.after(STORMY, lambda: setattr(world, "loss", 0.0))


def play(seed):
    users, share = [(3, "1/3"), (2, "1/2"), (3, "2/3"), (4, "1/4"), (2, "0")][seed % 5]
    world = World(seed, users, share, pinned=seed % 3 == 0 and share != "0")
    dice, paths = world.dice, sorted(world.library.files)
    if world.happens(0.5):
        with_neighbours(world)
    if world.happens(0.3):
        world.library.borrow(dice.choice(paths[1:]), dice)
        for machine in world.machines:
            machine.cache.catalog.serial = world.library.serial
    for cache in (machine.cache for machine in world.machines):
        cache.room = dice.choice([0, sum(SIZES)])
        if world.happens(0.1):
            likely = dice.sample(sorted(world.library.files.values(), key=str), 3)
            cache.carried = MemoryCopy(world.library, ranges_of(likely), ranges_of(likely[1:]))
    schedule_faults(world)
    transfers = [
        want(
            world,
            dice.choice(world.machines),
            dice.sample(paths, dice.randint(1, 2)),
            by_name=world.happens(0.5),
            delay=dice.choice([0.0, dice.uniform(0, STORMY)]),
            hold=dice.choice([0.0, 1.0]),
            is_full=world.happens(0.05),
        )
        for _ in range(dice.randint(2, 4))
    ]
    if world.happens(0.3):
        transfers.append(refill(world, dice.choice(world.machines), dice.uniform(0, STORMY)))
    world.run()
    return world, transfers


def check(world, transfers):
    for transfer in transfers:
        assert transfer.asked <= 10, "a few faults have cost a great many requests"
        is_fill = isinstance(transfer.want, Fill)
        if transfer.state is State.FAILED:
            disk = transfer.cache.recent if is_fill else transfer.sink
            if not (disk.is_full and isinstance(transfer.error, NoSpaceError)):
                raise transfer.error
        elif is_fill:
            planned = world.library.layout.seat(transfer.cache.user)[0].segments
            assert transfer.state is State.COMPLETE and bool(transfer.want.written) == bool(planned)
        elif transfer.state is State.INCOMPLETE:
            live = ranges_of(world.library.files.values())
            assert transfer.assembly.gone and transfer.assembly.wanted - live
        else:
            assert transfer.state in (State.COMPLETE, State.COMPLETE_OFFLINE)
            assert transfer.assembly.wanted and not transfer.assembly.wanted - transfer.sink.got
    assert not world.open_requests, "a request was left open"
    assert world.busy_until < TIMEOUT, "a want waited for nothing"
    for machine in world.machines:
        for user, verdict in machine.cache.site.verdicts.items():
            giver = world.machines[int(user)].cache
            assert verdict is not Verdict.WRONG or giver.lies or giver.was_damaged


@pytest.mark.parametrize("batch", range(BATCHES))
def test_every_want_ends_with_the_right_bytes_whatever_goes_wrong(batch):
    steps = Counter()
    for seed in range(batch, SCHEDULES, BATCHES):
        try:
            world, transfers = play(seed)
            check(world, transfers)
        except Exception as error:
            error.add_note(f"The seed is {seed}.")
            raise
        steps += world.steps
    reached = {after for _, after in steps}
    assert reached >= {*TRANSITIONS, State.COMPLETE}, "the schedules have become too tame"


def test_without_faults_three_users_of_one_file_cost_what_one_of_them_lacks():
    """The paper's load for one distinct demand, with a third cached."""
    world = World(0, 3, "1/3")
    transfers = [want(world, machine, [b"4"], hold=1.0) for machine in world.machines]
    world.run()
    check(world, transfers)
    assert world.daemon.sent == pytest.approx(SIZES[4] * 2 / 3, rel=0.02)


def test_without_the_daemon_a_site_that_has_it_all_gives_it_in_spite_of_a_liar():
    """Each of three has all that the asker lacks, so not every one of them is asked."""
    convicted = []
    for liar in (1, 2, 3):
        world = World(0, 4, "3/4")
        with_neighbours(world)[liar].lies = True
        world.stop_daemon()
        transfer = want(world, world.machines[0], [b"1", b"2", b"3"])
        world.run()
        check(world, [transfer])
        assert transfer.state is State.COMPLETE_OFFLINE
        convicted += world.machines[0].cache.site.verdicts.values()
    assert set(convicted) == {Verdict.WRONG}


@pytest.mark.parametrize("is_edited", [False, True])
def test_a_read_by_address_that_gives_up_says_that_its_file_changed_only_if_it_did(is_edited):
    world = World(0, 2, "0")
    transfer = want(world, world.machines[0], [b"1"], by_name=False)
    transfer.assembly._is_right = lambda *_: False
    if is_edited:
        world.library.edit(b"1")
    world.run()
    assert transfer.state is State.INCOMPLETE
    assert type(transfer.assembly.failure()) is (VersionGoneError if is_edited else TryLaterError)


@pytest.mark.parametrize("neighbours", [False, True])
def test_a_want_that_nobody_can_meet_fails_at_its_timeout_and_says_why(neighbours):
    world = World(0, 4, "1/4")
    if neighbours:
        with_neighbours(world)[1].is_on = False
    world.stop_daemon()
    transfer = want(world, world.machines[0], [b"4"])
    world.run()
    assert isinstance(transfer.error, TryLaterError)
    assert ("25% of it is neither" if neighbours else "out of reach") in str(transfer.error)
    assert TIMEOUT <= world.busy_until < TIMEOUT + 1
