"""A real player on the mount."""

from support.films import ffmpeg, make_film, needs_ffmpeg
from support.mounts import needs_fuse

pytestmark = [needs_fuse, needs_ffmpeg]

SECONDS, FRAME_RATE, PLAYED = 120, 5, 3


def play(film, start, *flags):
    """The checksum of each picture that is decoded in a few seconds from `start` on."""
    lines = ffmpeg(*flags, "-ss", start, "-t", PLAYED, "-i", film, "-an", "-f", "framemd5", "-")
    return [line.split()[-1] for line in lines.splitlines() if not line.startswith("#")]


def test_ffmpeg_plays_at_the_films_pace_and_seeks_and_little_else_is_sent(fleet, mounts):
    source = f"testsrc=s=96x64:r={FRAME_RATE}:d={SECONDS}; sine=r=8000:d={SECONDS}"
    mp4 = make_film(fleet.library / "film.mp4", source, megabits=2)
    ffmpeg("-i", mp4, "-c", "copy", mp4.with_suffix(".mkv"))
    fleet.set_up({}, 3, "1/3")
    daemon, folder = fleet.serve(), mounts.mount(1).folder

    seen = set()
    for name, starts in (("film.mp4", (0, 100, 40)), ("film.mkv", (70,))):
        for start in starts:
            pictures = play(folder / name, start, "-re")
            assert pictures == play(fleet.library / name, start)
            seen.update(pictures)
    assert len(seen) == 4 * PLAYED * FRAME_RATE

    # Twelve seconds were played. Each start may also cost an index, and ten seconds ahead.
    daemon.stop()
    # The film's padding shrinks to nothing, so the bytes are counted before compression.
    each_second = mp4.stat().st_size / SECONDS
    assert 4 * PLAYED < fleet.status()["overall"]["no_cache"] / each_second < 4 * (PLAYED + 12)
