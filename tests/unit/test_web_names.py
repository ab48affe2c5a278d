"""How names appear on pages, in downloads and in WebDAV."""

from urllib.parse import unquote

import pytest

from cachefs._agent.web import dav, page
from cachefs._agent.web.downloads import attachment
from cachefs._store.entries import FILE, Entry


def everywhere(name):
    raw = name.encode(errors="surrogateescape")
    return {
        page.text(raw),
        unquote(attachment(raw)["Content-Disposition"].partition("''")[2]),
        dav._properties(raw, Entry(raw, FILE, 0, 0o644, 0, 0, b""))["{DAV:}displayname"],
    }


@pytest.mark.parametrize(
    "name",
    [
        "Screenshot at 9.41.00\u202fAM.png",
        "\u06a9\u062a\u0627\u0628\u200c\u0647\u0627.pdf",
        "\U0001f469\u200d\U0001f3eb.txt",
        "Leçon\xa01",
        "第1課\u3000宿題",
        "\u05d0\u200f.txt",
    ],
)
def test_ordinary_names_stay_as_they_are(name):
    assert everywhere(name) == {name}


@pytest.mark.parametrize("odd", "\n\x1b\x7f\x85\udcff\u202e\u2067\ufdd0\uffff\U0010fffe", ids=ascii)
def test_what_is_no_text_or_turns_it_round_is_escaped(odd):
    (shown,) = everywhere(f"a{odd}b")
    assert shown.startswith("a\\") and shown.isascii() and shown.isprintable()
