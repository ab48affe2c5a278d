"""`agent web` as real programs use it: mirroring tools, fsspec and apt, and beside nginx."""

import json
import os
import shutil
import subprocess
from contextlib import closing
from hashlib import sha256
from itertools import product
from urllib.parse import unquote, urljoin

import fsspec
import pytest

from support.fleet import PATIENCE, Fleet, wait_until, write_files
from support.network import nginx, reserved_port
from support.web import Web, begin

WIDE = [f"{number:04}" for number in range(1500)]
TREE = ["a b", "httpd.conf", "c:d", "1+1~é", "http/in", "d e/f?/g", "sub/deep/f"]


def needs(*tools):
    missing = [tool for tool in tools if not shutil.which(tool, path=os.defpath + ":/usr/sbin")]
    return pytest.mark.skipif(bool(missing), reason=f"needs {' and '.join(missing)}")


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with closing(Fleet(tmp_path_factory.mktemp("programs"))) as fleet:
        fleet.write({f"top/wide/{name}": 0 for name in WIDE})
        fleet.write({f"top/tree/{name}": 20 for name in TREE} | {"archive/old": 30})
        targets = {"linked": "../../archive", "sub/up": "..", "self": ".", "broken": "none"}
        for name, target in targets.items():
            (fleet.library / "top/tree" / name).symlink_to(target)
        fleet.set_up({}, 1, "0")
        os.mkfifo(fleet.library / "top/tree/pipe")
        fleet.serve()
        web = Web(fleet)
        web.fleet, web.library, web.url = fleet, fleet.library, f"http://{web.address}"
        wait_until(lambda: b"pipe" in web.get("/top/tree/").body, "the daemon's scan")
        yield web


def files_in(folder, names=None):
    names = names or [str(p.relative_to(folder)) for p in folder.rglob("*") if p.is_file()]
    return {name: (folder / name).read_bytes() for name in names}


def wget(url, copy, only=None):
    flags = "--no-config", "--no-proxy", "-r", "-np", "-nH", "--cut-dirs=2", "-R", "index.html*"
    run("wget", *flags, *(["-A", only] if only else []), "-P", copy, url)


def lftp(url, copy, only="*"):
    run("lftp", "--norc", "-c", f"open {url}; mirror -I '{only}' -I '*/' . {copy}")


def rclone(url, copy, only=None):
    flags = ["--include", only, "--http-no-head"] if only else []
    run("rclone", "--config=", "copy", "--http-url", url, *flags, ":http:", copy)


def rclone_webdav(url, copy, only=None):
    flags = ["--include", only] if only else []
    run("rclone", "--config=", "copy", "--webdav-url", url, *flags, ":webdav:", copy)


@pytest.mark.parametrize(
    "mirror",
    [
        pytest.param(tool, marks=needs(tool.__name__.partition("_")[0]))
        for tool in (wget, lftp, rclone, rclone_webdav)
    ],
)
def test_a_mirroring_tool_gets_every_file_and_ends(site, tmp_path, mirror):
    mirror(f"{site.url}/top/tree/", tmp_path / "tree")
    expected = files_in(site.library / "top/tree", [*TREE, "linked/old"])
    assert files_in(tmp_path / "tree") == expected
    mirror(f"{site.url}/top/wide/", tmp_path / "wide", "??99")
    assert sorted(os.listdir(tmp_path / "wide")) == WIDE[99::100]


@needs("cadaver")
def test_cadaver_lists_and_gets_but_cannot_write(site, tmp_path):
    commands = 'cd "d e"', "ls", "cd ..", 'get "a b" got', "put got new", "mkcol new", "delete c:d"
    said = run("cadaver", f"{site.url}/top/tree", input="\n".join(commands) + "\n", cwd=tmp_path)
    assert "Coll:   f?" in said
    assert (tmp_path / "got").read_bytes() == (site.library / "top/tree/a b").read_bytes()
    assert (said.count("405 Method Not Allowed"), said.count("403 Forbidden")) == (2, 1)


def test_fsspec_finds_over_http_each_file_and_nothing_else(site):
    http = fsspec.filesystem("http", skip_instance_cache=True)
    found = [unquote(url).removeprefix(f"{site.url}/top/") for url in http.find(f"{site.url}/top/")]
    expected = [f"tree/{name}" for name in (*TREE, "linked/old")] + [f"wide/{n}" for n in WIDE]
    assert sorted(found) == sorted(expected)


def test_json_is_whole_and_says_what_cannot_be_read(site):
    for target, accept in [("?format=json", "*/*"), ("", "application/json, */*;q=0.5")]:
        listed = json.loads(site.get(f"/top/wide/{target}", Accept=accept).body)
        assert [record["name"] for record in listed] == WIDE
    found = json.loads(site.get("/?q=top+wide+0&format=json").body)
    assert [record["name"] for record in found] == [f"top/wide/{n}" for n in WIDE if "0" in n]
    indifferent = site.get("/top/wide/", "HEAD", Accept="application/json, text/plain, */*")
    assert indifferent.headers["Content-Type"].startswith("text/html")
    assert site.get("/top/?format=xml").status == 400

    tree = {r["name"]: r for r in json.loads(site.get("/top/tree/?format=json").body)}
    assert tree["1+1~é"] == {
        "name": "1+1~é",
        "type": "file",
        "size": 20,
        "href": "1%2B1~%C3%A9",
        "mtime": site.get("/top/tree/1+1~%C3%A9").headers["Last-Modified"],
    }
    assert (tree["linked"]["type"], tree["linked"]["href"]) == ("directory", "linked/")
    for name, cause in {"broken": "lacks", "self": "leads back", "pipe": "skipped"}.items():
        assert tree[name]["type"] == "other" and cause in tree[name]["problem"]


def test_a_listing_that_cannot_be_finished_is_an_error_in_either_version_of_http(site):
    names = [f"{number:04}{'x' * 200}" for number in range(2500)]
    fleet = site.fleet
    write_files(fleet.root / "new", dict.fromkeys(names, 0)).rename(fleet.library / "wide")
    web = Web(fleet)
    wait_until(lambda: names[-1].encode() in web.get("/wide/?after=2499").body, "the files")
    whole = json.load(begin(web.address, "/wide/?format=json", "1.0"))
    assert [record["name"] for record in whole] == names

    cases = product(("html", "json"), ("1.0", "1.1"))
    begun = [begin(web.address, f"/wide/?format={form}", version) for form, version in cases]
    (fleet.library / "wide").rename(fleet.library / "moved")
    wait_until(lambda: web.get("/wide/", "HEAD").status == 404, "the folder to go")
    for response in begun:
        with pytest.raises(ConnectionResetError):
            response.read()
    assert "moved or removed" in web.process.err

    response = begin(web.address, "/moved/", "1.0")
    web.process.kill()
    with pytest.raises(ConnectionResetError):
        response.read()


@needs("nginx")
def test_an_address_means_what_it_means_to_nginx(site, tmp_path):
    starts = "", "/", "/.", "/none/..", "/%2e", "http://localhost", "HTTP://LOCALHOST:80/."
    middles = "/", "//", "/./", "/%2E/", "/sub/../", "/none/.%2e/", "/sub//%2E%2e/", "/c:d/../"
    names = (
        "1+1~%C3%A9",
        "%31%2b1%7E%c3%A9",
        "c%3ad",
        "c:d?",
        "c:d?a=/../b",
        "c:d#e",
        "c:d/",
        "c:d/.",
    )
    folders = "sub", "sub/", "sub/.", "sub/deep/..", "sub/%2e", "sub/deep/../", "sub//", "..."
    targets = [f"{start}/top/tree/a%20b" for start in starts]
    targets += [f"/top/tree{middle}a%20b" for middle in middles]
    targets += [f"/top/tree/{end}" for end in (*names, *folders, "a+b", "a%2520b", "c:d;e")]
    targets += ["http://localhost", "http://localhost?a", "/top/..", "/top/tree/linked/../c:d"]

    def answer(address, target):
        with begin(address, target) as response:
            is_file = "html" not in response.headers.get("Content-Type", "html")
            return response.status, response.read() if is_file else None

    with reserved_port() as port:
        config = f"server {{ listen 127.0.0.1:{port}; root {site.library}; autoindex on; }}"
        with nginx(None, config, tmp_path, port):
            expected = {target: answer(f"127.0.0.1:{port}", target) for target in targets}
    assert {status for status, _ in expected.values()} == {200, 301, 404}
    assert {target: answer(site.address, target) for target in targets} == expected
    for target in ("/top/tree/d%20e/f%3f", "/top/./%74ree/./sub", "/top/tree/http"):
        moved = urljoin(site.url + target, site.get(target).headers["Location"])
        assert site.get(moved).body == site.get(f"{target}/").body
    assert answer(site.address, "http://other.example/top/")[0] == 421


@needs("apt-get", "dpkg-deb")
def test_apt_uses_a_flat_repository(site, tmp_path):
    control = (
        "Package: hello\nVersion: 1.0~a+b\nArchitecture: all\nMaintainer: -\nDescription: Hello\n"
    )
    (source := tmp_path / "source/DEBIAN").mkdir(parents=True)
    (source / "control").write_text(control)
    (repository := site.library / "debs").mkdir()
    run("dpkg-deb", "--build", source.parent, deb := repository / "hello_1.0~a+b_all.deb")
    data = deb.read_bytes()
    (repository / "Packages").write_text(
        f"{control}Filename: ./{deb.name}\nSize: {len(data)}\nSHA256: {sha256(data).hexdigest()}\n"
    )

    for folder in ("etc/apt/apt.conf.d", "var/lib/apt/lists", "var/cache/apt", "got"):
        (tmp_path / folder).mkdir(parents=True)
    (tmp_path / "etc/apt/sources.list").write_text(f"deb [trusted=yes] {site.url}/debs ./\n")
    (config := tmp_path / "apt.conf").write_text(
        f'Dir "{tmp_path}"; Dir::State::status "/dev/null"; Acquire::http::Proxy "DIRECT";\n'
    )
    wait_until(lambda: site.get("/debs/Packages").status == 200, "the repository")
    for command in (["update"], ["update"], ["download", "hello"]):
        run("apt-get", *command, cwd=tmp_path / "got", env={**os.environ, "APT_CONFIG": config})
    assert files_in(tmp_path / "got") == {deb.name: data}
