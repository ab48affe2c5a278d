"""With the daemon away, a file that has changed is read in the last version that is whole."""

import io
import os
import shutil
import zipfile

import fsspec
import pytest

import cachefs
from cachefs._origin.home import Home
from cachefs._store.segments import Segments
from support.faults import KB
from support.fleet import bytes_under, wait_until
from support.mounts import Mounts, needs_fuse
from support.outputs import files_in, get
from support.web import Web

SIZES = {"pinned/notes": 600 * KB, "pinned/same": KB, "pinned/tiny": 10}


def edit(fleet, seed, size=700 * KB):
    return (fleet.write({"pinned/notes": size}, seed) / "pinned/notes").read_bytes()


@pytest.fixture
def placed(fleet):
    """What the library had at the placement."""
    fleet.write(SIZES)
    fleet.init(1, "2MB")
    fleet.configure("placement", 'pin = ["/pinned/"]')
    fleet.configure("daemon", 'settle = "1ms"')
    cachefs.place(fleet.home)
    return files_in(fleet.library)


def hear(fleet, path="pinned", output="ahead"):
    """Have the cache learn of the edits, by a `get` into another folder."""
    cachefs.get(fleet.cache(1), path, fleet.output(output), wait=False)
    cachefs.serve(fleet.home, once=True)
    cachefs.get(fleet.cache(1), path, fleet.output(output), timeout=30)


def zipped(web, path):
    """A file's bytes, from the zip file of its folder."""
    response = web.get(f"/{os.path.dirname(path)}/?format=zip")
    assert response.status == 200
    return zipfile.ZipFile(io.BytesIO(response.body)).read(path)


@pytest.mark.parametrize("heard", ["pinned", "pinned/same"], ids=["hashed", "never read"])
def test_get_gives_the_older_version_and_says_so_until_the_newest_is_placed(fleet, placed, heard):
    edit(fleet, 1)
    Home(fleet.home).scanner().refresh([b""])
    hear(fleet, heard)
    getting = fleet.get(1, "pinned", "--json", "--timeout", "5s")
    assert getting.json()["older"] == ["pinned/notes"] and files_in(fleet.output(1)) == placed
    assert "'pinned/notes' has changed at the origin" in getting.err
    streaming = fleet.agent(1, "get", "pinned/notes", "--output", "-", "--timeout", "5s")
    assert streaming.out_bytes == placed["pinned/notes"] and "older version" in streaming.err

    cachefs.place(fleet.home)
    assert get(fleet, "pinned").older == []
    fleet.check(1, "pinned")


def test_a_mirror_never_goes_back_and_a_new_file_holds_up_no_other(fleet, placed):
    second = edit(fleet, 1)
    hear(fleet, output=1)
    edit(fleet, 2)
    hear(fleet)
    result = get(fleet, "pinned")
    assert (result.older, result.files) == (["pinned/notes"], 0)
    assert (fleet.output(1) / "pinned/notes").read_bytes() == second

    (fleet.output(1) / "pinned/notes").write_bytes(b"It may be from a newer catalog.")
    with pytest.raises(cachefs.TryLaterError):
        get(fleet, "pinned", timeout=0.2)
    assert (fleet.output(1) / "pinned/notes").read_bytes().startswith(b"It may be")

    shutil.rmtree(fleet.output(1))
    fleet.write({"pinned/new": KB})
    hear(fleet)
    with pytest.raises(cachefs.TryLaterError):
        get(fleet, "pinned", timeout=0.2)
    assert files_in(fleet.output(1)) == placed


@pytest.mark.parametrize("second", ["empty", "link"])
def test_a_mirror_does_not_go_back_from_a_version_without_bytes(fleet, placed, second):
    (notes := fleet.library / "pinned/notes").unlink()
    notes.touch() if second == "empty" else notes.symlink_to("same")
    hear(fleet, output=1)
    mirrored = files_in(fleet.output(1))
    notes.unlink()
    edit(fleet, 2)
    hear(fleet)
    with pytest.raises(cachefs.TryLaterError):
        get(fleet, "pinned", timeout=0.2)
    assert files_in(fleet.output(1)) == mirrored


@needs_fuse
def test_the_mount_the_web_and_fsspec_give_it_while_the_daemon_is_away(fleet, placed):
    old, new = placed["pinned/notes"], edit(fleet, 1)
    hear(fleet)
    files = fsspec.filesystem("cachefs", cache_dir=fleet.cache(1), timeout=30)
    assert files.cat_file("pinned/notes") == old
    marked = {it["name"]: it["size"] for it in files.ls("pinned") if it.get("older")}
    assert marked == {"pinned/notes": len(old)}

    response = (web := Web(fleet)).get("/pinned/notes")
    assert (response.body, response.headers["Cachefs-Version"]) == (old, "older")
    assert web.get("/pinned/", Accept="text/html").body.count(b"An older version") == 1
    with Mounts(fleet) as mounts:
        notes = mounts.mount(1).folder / "pinned/notes"
        with notes.open("rb") as opened:
            assert notes.stat().st_size == len(old)
            assert os.getxattr(notes, "user.cachefs.version") == b"older"
            assert "user.cachefs.version" not in os.listxattr(notes.with_name("same"))
            fleet.serve()
            assert notes.read_bytes() == new and "user.cachefs.version" not in os.listxattr(notes)
            assert opened.read() == old
    response = web.get("/pinned/notes")
    assert (response.body, response.headers["Cachefs-Version"]) == (new, None)
    assert files.cat_file("pinned/notes") == new and "older" not in files.info("pinned/notes")


@pytest.mark.parametrize("budget", [2000, 800])
def test_a_placement_that_is_cut_short_leaves_it_if_there_is_room(fleet, budget, monkeypatch):
    fleet.write(SIZES)
    fleet.init(1, f"{budget}kB")
    fleet.configure("placement", 'pin = ["/pinned/"]')
    cachefs.place(fleet.home)
    placed, write, sizes = files_in(fleet.library), Segments.write, []

    def write_and_stop(segments, *arguments):
        write(segments, *arguments)
        sizes.append(bytes_under(segments.folder))
        raise KeyboardInterrupt

    edit(fleet, 1)
    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(Segments, "write", write_and_stop)
        cachefs.place(fleet.home)
    assert sizes[0] <= budget * KB
    if budget == 2000:
        get(fleet, "pinned", timeout=1)
        assert files_in(fleet.output(1)) == placed
    cachefs.place(fleet.home)
    assert bytes_under(fleet.cache(1) / "segments") < 702 * KB
    get(fleet, "pinned")
    fleet.check(1, "pinned")


@needs_fuse
def test_every_reader_gives_it_at_the_data_cap(fleet, placed):
    old, new = placed["pinned/notes"], edit(fleet, 1)
    fleet.configure("", 'data_cap = "500kB"')  # The placement has taken more.
    fleet.serve()
    getting = fleet.get(1, "pinned", "--json")
    assert getting.json()["older"] == ["pinned/notes"] and files_in(fleet.output(1)) == placed
    assert "older version" in getting.err and "No daemon" not in getting.err
    streaming = fleet.agent(1, "get", "pinned/notes", "--output", "-")
    assert streaming.out_bytes == old and "older version" in streaming.err
    files = fsspec.filesystem("cachefs", cache_dir=fleet.cache(1), timeout=30)
    assert files.cat_file("pinned/notes") == old and files.info("pinned/notes")["older"]
    response = (web := Web(fleet)).get("/pinned/notes")
    assert (response.body, response.headers["Cachefs-Version"]) == (old, "older")
    assert zipped(web, "pinned/notes") == old
    with Mounts(fleet) as mounts:
        notes = mounts.mount(1).folder / "pinned/notes"
        assert notes.read_bytes() == old
        assert os.getxattr(notes, "user.cachefs.version") == b"older"

    fleet.write({"pinned/unplaced": KB})  # It comes long after the zip file's first piece.
    wait_until(lambda: web.get("/pinned/unplaced").status == 503, "the daemon to see the new file")
    refused = web.get("/pinned/?format=zip")
    assert refused.status == 503 and b"data cap of 500.0 kB until" in refused.body
    fleet.configure("", 'data_cap = "100MB"')
    wait_until(lambda: web.get("/pinned/notes").body == new, "the newest version")


def test_a_folder_counts_as_readable_by_its_older_versions(fleet, placed):
    edit(fleet, 1)
    hear(fleet)
    assert zipped(Web(fleet), "pinned/notes") == placed["pinned/notes"]


def test_a_zip_file_that_cannot_begin_gets_the_status_of_an_error(fleet, placed):
    (fleet.library / "links").mkdir()
    (fleet.library / "links/film").symlink_to("../film")  # A folder's mark follows no link.
    fleet.write({"film": 200 * KB})
    fleet.configure("", 'data_cap = "500kB"')
    fleet.serve()
    web = Web(fleet)
    wait_until(lambda: web.get("/film").status == 503, "the daemon to see the new file")
    refused = web.get("/links/?format=zip")
    assert refused.status == 503 and b"data cap of 500.0 kB" in refused.body


def test_a_kept_file_outlasts_an_edit_at_the_data_cap(fleet):
    fleet.write(SIZES)
    fleet.init(1, "2MB", "--keep-recent", "99%")
    fleet.configure("daemon", 'settle = "1ms"')
    cachefs.place(fleet.home)
    daemon, kept = fleet.serve(), files_in(fleet.library)
    fleet.agent(1, "keep", "pinned")
    daemon.stop()
    fleet.configure("", 'data_cap = "500kB"')
    edit(fleet, 1)
    fleet.serve()
    assert "data cap" in fleet.agent(1, "keep", "pinned", code=75).err
    assert get(fleet, "pinned").older == ["pinned/notes"] and files_in(fleet.output(1)) == kept
