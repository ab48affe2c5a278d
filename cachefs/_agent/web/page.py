"""What all our own pages share. They load no outside asset, and all text goes through `text`.

Links are relative, so the pages also work under a reverse proxy's prefix.
"""

import base64
import hashlib
import html
import time
from contextlib import suppress
from dataclasses import replace
from functools import cache
from importlib.resources import files
from string import Template

from cachefs._agent.reading.availability import Availability, Place
from cachefs._agent.web.conditions import Fields
from cachefs._agent.web.queries import Query
from cachefs._agent.web.responses import NOT_FOR_OTHER_SITES
from cachefs._agent.web.troubles import Trouble
from cachefs._base.text import show_on_web

TOP = "Library"
_POLICY = (
    "default-src 'none'; style-src 'unsafe-inline'; img-src 'self' data:; "
    "form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
)
_OWN_ORIGIN = (
    "sandbox allow-downloads allow-forms allow-scripts allow-popups allow-popups-to-escape-sandbox"
)
"""This runs no script, as the policy allows none. Without `allow-scripts`, `Refresh` is ignored."""
_PLACES = {Place.HERE: "On this machine", Place.SITE: "At the site", Place.LINK: "Needs the link"}


def fields(*, sites: bool, embeds: bool = False) -> Fields:
    """The header fields of one of our pages. A page that `embeds` has a player or a PDF viewer.

    With `sites`, the library's scripts share our origin, and must not reach into a window that
    shows our page. So that gets an origin of its own. Players and viewers do not work in one, and
    cut their ties to the window that opened them instead. Browsers allow only one of the two, and
    the second only over HTTPS and on loopback. Nothing else would do without a second port: in an
    origin of its own, a page has no storage, no cookies, no subtitles and no PDF viewer.
    """
    policy, others = _POLICY, dict[str, str]()
    if embeds:
        digest = base64.b64encode(hashlib.sha256(asset("player.js").encode()).digest()).decode()
        policy += f"; script-src 'sha256-{digest}'"
        policy += "".join(
            f"; {kind}-src 'self'" for kind in ("media", "connect", "object", "frame")
        )
    if sites and embeds:
        others = {"Cross-Origin-Opener-Policy": "same-origin"}
    elif sites:
        policy += f"; {_OWN_ORIGIN}"
    own = {"Content-Security-Policy": policy, "Content-Type": "text/html; charset=utf-8"}
    return own | others | NOT_FOR_OTHER_SITES


def error_page(title: str, sentence: str, depth: int, *, sites: bool) -> str:
    """A page that explains an error. `depth` is how many folders deep the address is."""
    top = link(("../" * depth or "./") + str(Query(view=sites)), TOP)
    head, tail = frame(text(title), top)
    return f"{head}<p>{text(sentence)}</p>{tail}"


def trouble_page(trouble: Trouble, names: list[bytes], *, is_folder: bool, sites: bool) -> str:
    """The page for a file or a whole folder that the origin cannot deliver now."""
    head, tail = frame(title_of(names), trail(names, is_folder, Query(view=sites)))
    return f"{head}{trouble_notice(trouble, is_folder=is_folder, sites=sites)}{tail}"


def trouble_notice(trouble: Trouble, *, is_folder: bool, sites: bool) -> str:
    """Why something cannot be read now, and what a visitor can do."""
    only_now = Query(view=sites, only_now=True)
    ways = link(f"./{only_now}", "Show what works now", "button")
    if is_folder:
        ways += link(f"./{replace(only_now, format='zip')}", "Download what works now", "button")
    what = "Some of this folder" if is_folder else "This file"
    return (
        f'<section class="notice"><h2>{what} needs the link, which {text(trouble.state)}</h2>'
        f'<p>{text(trouble.advice)}</p><p class="buttons">{ways}</p></section>'
    )


def title_of(names: list[bytes]) -> str:
    return text(names[-1]) if names else TOP


def frame(title: str, above: str) -> tuple[str, str]:
    """The markup before and after a page's own content. `above` has links to the folders above."""
    head, _, tail = asset("page.html").partition("$main")
    navigation = f'<nav aria-label="Folders above">{above}</nav>' if above else "<div></div>"
    return Template(head).substitute(title=title, trail=navigation), tail


@cache
def asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def trail(names: list[bytes], is_folder: bool, query: Query) -> str:
    """A link to each folder above a file or folder, from the top down."""
    labels, depth = [TOP, *map(inline, names)][:-1], len(names) - (not is_folder)
    return "".join(
        link(("../" * (depth - at) or "./") + str(query), label) for at, label in enumerate(labels)
    )


def mark(where: Availability | None, *, is_older: bool) -> str:
    """Where a file is, or the farthest place of a folder's files."""
    if is_older:
        return '<span class="mark partly">An older version</span>'
    if where is None or where.place is Place.UNKNOWN:
        return "<span></span>"
    if where.place is Place.LINK and (where.files_here or where.files_at_site):
        return '<span class="mark partly">Some need the link</span>'
    return f'<span class="mark {where.place.value}">{_PLACES[where.place]}</span>'


def date(mtime_ns: int) -> str:
    with suppress(OverflowError, OSError, ValueError):
        return time.strftime("%Y-%m-%d", time.localtime(mtime_ns // 10**9)) if mtime_ns else ""
    return ""


def link(address: str, label: str, kind: str = "", **attributes: str) -> str:
    """A link of the class `kind` to an address, with a `label` that is markup already."""
    attributes = ({"class": kind} if kind else {}) | {"href": address} | attributes
    listed = (f'{name.replace("_", "-")}="{html.escape(it)}"' for name, it in attributes.items())
    return f"<a {' '.join(listed)}>{label}</a>"


def hidden_inputs(query: Query) -> str:
    """What keeps a query's values when a form is sent."""
    pairs = query.pairs().items()
    return "".join(f'<input type="hidden" name="{name}" value="{text(it)}">' for name, it in pairs)


def inline(name: str | bytes) -> str:
    """A name among other words, which keeps its own direction and does not disturb theirs."""
    return f"<bdi>{text(name)}</bdi>"


def text(name: str | bytes) -> str:
    return html.escape(show_on_web(name))
