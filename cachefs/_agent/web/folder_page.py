"""The HTML of a folder or a search: a page for a person, or all of it for a program. No I/O."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from cachefs._agent.web import page
from cachefs._agent.web.addresses import reference
from cachefs._agent.web.folders import PAGE_SIZE, Page, Row
from cachefs._agent.web.media import media_type
from cachefs._agent.web.ordering import BY_NAME, Column, Order, SortedFolder
from cachefs._agent.web.page import inline, link, text
from cachefs._agent.web.queries import Query, usual_order
from cachefs._agent.web.troubles import Trouble
from cachefs._base.text import plural, show_on_web
from cachefs._base.units import format_size

_ICONS = {"video", "audio", "image"}
_MOST_JUMPS = 40
_DIRECTIONS = {
    Column.NAME: ("A to Z", "Z to A"),
    Column.DATE: ("oldest first", "newest first"),
    Column.SIZE: ("smallest first", "largest first"),
}


def whole_listing(names: list[bytes], query: Query, parts: Iterable[list[Row]]) -> Iterator[str]:
    """All of a listing, in pieces. `names` are those of its address.

    Programs take every link for an entry, except `../`. So it has no other.
    """
    title = page.title_of(names)
    above = link("../", page.title_of(names[:-1])) if names else ""
    head, tail = page.frame(title, above)
    summary = f"All results for “{text(query.words)}”." if query.words else "All of this folder."
    yield f'{head}{_search_form(title, query)}<p class="summary">{summary}</p>\n<ul class="list">'
    for rows in parts:
        yield "".join(_row(row, reference(row.name, is_folder=row.is_folder)) for row in rows)
    yield f"</ul>\n{tail}"


class FolderPage:
    """One page for a person. With `sites`, a folder's bare address may be a lesson's."""

    def __init__(self, names: list[bytes], query: Query, shown: Page, *, sites: bool) -> None:
        self._names, self._shown, self._sites = names, shown, sites
        self._query = replace(query, view=sites)

    def markup(self, new: list[Row], *, has_index: bool, trouble: Trouble | None) -> str:
        names, query = self._names, self._query
        title = page.title_of(names)
        above = page.trail(names, True, replace(query.lasting, view=self._sites))
        head, tail = page.frame(title, above)
        rows = "".join(self._row(row, is_cut_off=bool(trouble)) for row in self._shown.rows)
        parts = [
            _search_form(title, query),
            self._notice(trouble) if trouble else "",
            self._new(new),
            self._tools(has_index),
            self._jumps(),
            f'<ul class="list">{rows}</ul>' if rows else self._nothing(),
            self._turns(),
        ]
        return head + "\n".join(filter(None, parts)) + tail

    def _link(self, query: Query, label: str, kind: str = "", **attributes: str) -> str:
        return link(f"./{replace(query, view=self._sites)}", label, kind, **attributes)

    def _address(self, row: Row) -> str:
        """Where a row leads: to a document itself if it is a page, and else to our page of it."""
        address = reference(row.name, is_folder=row.is_folder)
        if row.has_index or (not row.is_folder and media_type(row.name) == "text/html"):
            return address
        return address + str(replace(self._query.lasting, view=not row.is_folder))

    def _row(self, row: Row, *, is_cut_off: bool) -> str:
        beside = ""
        if row.has_index:
            files = reference(row.name, is_folder=True) + str(
                replace(self._query.lasting, view=True)
            )
            label = f"Files of {show_on_web(row.name)}"
            beside = link(files, "Files", "beside", aria_label=label)
        return _row(row, self._address(row), beside, is_faint=is_cut_off and not row.works_now)

    def _notice(self, trouble: Trouble) -> str:
        offer = self._link(replace(self._query.first_page, only_now=True), "Show what works now")
        return (
            f'<p class="notice">The link {text(trouble.state)}, so only files on this machine or '
            f"at the site can be opened. {'' if self._query.only_now else offer}</p>"
        )

    def _new(self, rows: list[Row]) -> str:
        cards = ""
        for row in rows:
            folder, _, name = row.name.rpartition(b"/")
            label = (
                f"{_icon(row)}<span>{text(name)}<small>{text(folder) or page.TOP}</small></span>"
            )
            cards += f"<li>{link(self._address(row), label)}</li>"
        return cards and f'<h2>New in the library</h2><ul class="new">{cards}</ul>'

    def _tools(self, has_index: bool) -> str:
        query, first = self._query, self._query.first_page
        sorts = "".join(map(self._sort_link, Column))
        label = "Show everything" if query.only_now else "Only what works now"
        tools = self._link(replace(first, only_now=not query.only_now), label)
        if query.words:
            tools += self._link(query.lasting, "Show the folder")
        elif len(self._shown.names):
            zipped = Query(format="zip", only_now=query.only_now)
            tools += self._link(zipped, "Download as zip", rel="nofollow")
        if has_index:
            tools += link("./", "Open its page")
        return (
            f'<div class="tools"><p class="summary">{self._summary()}</p>'
            f'<nav aria-label="Sort by" class="sorts">{sorts}</nav><p>{tools}</p></div>'
        )

    def _sort_link(self, column: Column) -> str:
        first, name = self._query.first_page, column.value.capitalize()
        if column is not first.order.column:
            return self._link(replace(first, order=usual_order(column)), name)
        descending = first.order.descending
        reverse = replace(first, order=Order(column, not descending))
        label = f"{name}, {_DIRECTIONS[column][descending]}. Reverse the order"
        arrow = "↓" if descending else "↑"
        return self._link(reverse, f"{name} {arrow}", aria_current="true", aria_label=label)

    def _summary(self) -> str:
        names, query = self._shown.names, self._query
        if query.words:
            count = plural(len(names), "result") if len(names) else "No results"
            where = " in this part of the folder" if query.after or self._shown.has_more else ""
            summary = f"{count} for “{inline(query.words)}”{where}"
        else:
            counts = [plural(names.folders, "folder")] if names.folders else []
            counts += [plural(names.files, "file"), format_size(names.size)] if names.files else []
            summary = ", ".join(counts)
        return summary + (" in all" if query.only_now and len(names) else "")

    def _nothing(self) -> str:
        if len(self._shown.names):
            where = "on this page" if self._shown.start or self._shown.following else "here"
            return f'<p class="empty">Nothing {where} works without the link.</p>'
        advice = "Try fewer words, or a part of one." if self._query.words else ""
        return f'<p class="empty">{advice or "This folder is empty."}</p>'

    def _at(self, start: int) -> Query:
        """The query for the page that begins at a place."""
        after = self._query.after if self._query.words else b""
        return replace(self._query.first_page, after=after, start=start)

    def _jumps(self) -> str:
        """Links to places spread evenly over a long folder, and a form for any other."""
        names, start, query = self._shown.names, self._shown.start, self._query
        if len(names) <= PAGE_SIZE:
            return ""
        step = PAGE_SIZE * -(-len(names) // (PAGE_SIZE * _MOST_JUMPS))
        places = "".join(
            f"<li>{self._link(self._at(at), _place(names, at))}</li>"
            for at in range(0, len(names), step)
        )
        by_name = replace(query.first_page, order=BY_NAME)
        form = (
            f'<form action="./">{page.hidden_inputs(by_name)}<input name="from" required '
            'placeholder="Start of a name" aria-label="Start of a name"><button>Go</button></form>'
        )
        return (
            f"<details><summary>From entry {start + 1:,} of {len(names):,}. Go to…</summary>"
            f'{"" if query.words else form}<ul class="jumps">{places}</ul></details>'
        )

    def _turns(self) -> str:
        start, following, links = self._shown.start, self._shown.following, ""
        if start:
            earlier = self._at(max(0, start - PAGE_SIZE))
            links += self._link(earlier, "Previous page", "button", rel="prev")
        if following:
            is_further = self._query.words and not following.start
            label = "Search further" if is_further else "Next page"
            links += self._link(following, label, "button", rel="next")
        if links:
            everything = replace(self._query.first_page, format="html")
            links += self._link(everything, "All on one page", "button")
        return links and f'<nav class="turns buttons" aria-label="Pages">{links}</nav>'


def _place(names: SortedFolder, at: int) -> str:
    return f"<small>{at + 1:,}</small> {inline(names[at])}"


def _search_form(title: str, query: Query) -> str:
    kept = page.hidden_inputs(replace(query.lasting, view=query.view))
    return (
        f'<form role="search" action="./">{kept}'
        f'<input type="search" name="q" value="{text(query.words)}" '
        f'placeholder="Search in {title}" aria-label="Search in {title}">'
        "<button>Search</button></form>"
    )


def _row(row: Row, address: str, beside: str = "", *, is_faint: bool = False) -> str:
    folder, _, name = row.name.rpartition(b"/")
    place = f"<small>{text(folder)}</small>" if folder else ""
    label = f'{_icon(row)}<span class="name">{text(name)}{place}</span>'
    if obstacle := row.item.obstacle:
        note = f'<span class="facts" title="It {text(row.item.reason)}.">{obstacle.value}</span>'
        return f'<li><div class="row">{label}{note}</div></li>\n'
    target = row.entry
    size = "" if row.is_folder else format_size(target.size)
    mark = page.mark(row.where, is_older=row.is_older)
    facts = f"{mark}<span>{size}</span><time>{page.date(target.mtime_ns)}</time>"
    start = '<li class="faint">' if is_faint else "<li>"
    cells = f'{label}<span class="facts">{facts}</span>'
    return f"{start}{link(address, cells, 'row')}{beside}</li>\n"


def _icon(row: Row) -> str:
    kind = "folder" if row.is_folder else media_type(row.name).partition("/")[0]
    kind = "lesson" if row.has_index else kind if row.is_folder or kind in _ICONS else "file"
    return f'<svg class="{kind}" aria-hidden="true"><use href="#{kind}"/></svg>'
