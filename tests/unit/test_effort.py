"""The length of rounds that shrink, and the level that a link leaves time for."""

from cachefs._base.units import KIB, MIB
from cachefs._planning.delivery.effort import Effort, stretched

SIZE = 256 * KIB


def test_a_round_is_stretched_until_its_blob_has_the_usual_size():
    effort = Effort(1e6, SIZE)
    assert stretched(SIZE, effort.next_stretch(0.25), placement=False) == 4 * SIZE
    assert stretched(SIZE, effort.next_stretch(1e-6), placement=False) == 4 * MIB


def test_only_a_fill_that_shrinks_and_has_the_link_gets_longer_blobs():
    alone = Effort(1e6, SIZE, placement=True, has_link=True)
    assert alone.next_stretch(0.25) > Effort(1e6, SIZE, placement=True).next_stretch(0.25)
    assert alone.next_stretch(1.0) == 1


def test_a_round_is_planned_again_when_its_content_surprises():
    assert Effort(1e6, SIZE, stretch=8).is_misjudged(1.0, 8 * SIZE)
    assert not Effort(1e6, SIZE, stretch=8).is_misjudged(1.0, SIZE)
    assert Effort(1e6, SIZE, is_last=False, may_grow=True).is_misjudged(0.25, SIZE // 4)
    assert not Effort(1e6, SIZE, is_last=False, may_grow=False).is_misjudged(0.25, SIZE // 4)
    assert not Effort(1e6, SIZE, is_last=True, may_grow=True).is_misjudged(0.25, SIZE // 4)
    assert not Effort(1e6, SIZE, is_last=False, may_grow=True).is_misjudged(1.0, SIZE)


def test_the_slower_the_link_the_higher_the_level():
    fills = (Effort(rate, SIZE, placement=True, is_last=False) for rate in (1e5, 1e7, 1e9))
    assert [effort.level(MIB, 0.015) for effort in fills] == [19, 9, 3]
    assert Effort(1e9, SIZE, placement=True, is_last=True).level(MIB, 0.015) == 19
