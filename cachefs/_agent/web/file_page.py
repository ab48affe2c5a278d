"""The HTML of a file's own page: a player, a picture, a PDF or text, and the ways on. No I/O."""

import html
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from cachefs._agent.web import page
from cachefs._agent.web.addresses import reference
from cachefs._agent.web.folders import Row
from cachefs._agent.web.media import Showing, media_type, showing_of
from cachefs._agent.web.page import inline, link, text
from cachefs._agent.web.queries import Query
from cachefs._agent.web.texts import ENCODINGS, Text
from cachefs._agent.web.troubles import Trouble
from cachefs._base.units import format_size

_CANNOT_PLAY = "This browser cannot play this format. Download the file, or open it in a player."
_OLDER = "This is an older version. The newest needs the link, which is down or at its data cap."


class Subtitles(NamedTuple):
    """A file of subtitles beside a film."""

    name: bytes
    label: str
    language: str
    """A tag like `pt-BR` if the name has one, and else empty."""


@dataclass
class FilePage:
    """All that a file's page shows. `names` are those of its address, and `url` is that in full."""

    names: list[bytes]
    url: str
    query: Query
    sites: bool
    file: Row
    previous: Row | None
    following: Row | None
    subtitles: list[Subtitles] = field(default_factory=list)
    """The first are shown until the viewer chooses others."""
    content: Text | None = None
    is_cut_short: bool = False
    trouble: Trouble | None = None
    """Why it cannot be shown now, if it needs the link and that brings nothing."""

    @property
    def showing(self) -> Showing:
        return showing_of(self.file.name)

    @property
    def embeds(self) -> bool:
        return not self.trouble and self.showing in (Showing.VIDEO, Showing.AUDIO, Showing.PDF)

    def markup(self) -> str:
        above = page.trail(self.names, False, replace(self.query.lasting, view=self.sites))
        head, tail = page.frame(text(self.file.name), above)
        older = f'<p class="notice">{_OLDER}</p>' if self.file.is_older else ""
        return f"{head}{self._facts()}\n{older}{self._stage()}\n{self._neighbours()}{tail}"

    @property
    def _address(self) -> str:
        return reference(self.file.name, is_folder=False)

    def _facts(self) -> str:
        target, mark = self.file.entry, page.mark(self.file.where, is_older=self.file.is_older)
        facts = f"<span>{format_size(target.size)}</span><time>{page.date(target.mtime_ns)}</time>"
        buttons = link(self._address + "?download", "Download", "button main", download="")
        if self.showing in (Showing.PAGE, Showing.PDF, Showing.PICTURE):
            buttons = link(self._address, "Open", "button") + buttons
        return (
            f'<div class="about"><p class="facts">{facts}{mark}</p>'
            f'<p class="buttons">{buttons}</p></div>'
        )

    def _stage(self) -> str:
        if self.trouble:
            return page.trouble_notice(self.trouble, is_folder=False, sites=self.sites)
        address, name = self._address, text(self.file.name)
        match self.showing:
            case Showing.VIDEO | Showing.AUDIO:
                return self._player()
            case Showing.OTHER_PLAYER:
                return f'<p class="notice">{_CANNOT_PLAY}</p>{self._for_a_player("open")}'
            case Showing.PICTURE:
                return f'<img class="stage" src="{address}" alt="{name}">'
            case Showing.PDF:
                instead = '<p class="empty">This browser shows no PDF inside a page; open it.</p>'
                viewer = f'class="stage" data="{address}" type="application/pdf" title="{name}"'
                return f"<object {viewer}>{instead}</object>"
            case Showing.PAGE:
                scripts = "" if self.sites else " Its scripts do not run on this server."
                return f'<p class="empty">This is a web page; open it to read it.{scripts}</p>'
        if self.content:
            return self._text(self.content)
        return '<p class="empty">A browser cannot show this kind of file; download it.</p>'

    def _player(self) -> str:
        tracks = "".join(
            f'<track kind="subtitles" src="{reference(it.name, is_folder=False)}?format=vtt" '
            f'label="{text(it.label)}" srclang="{it.language or "und"}"{"" if at else " default"}>'
            for at, it in enumerate(self.subtitles)
        )
        kind = media_type(self.file.name).partition("/")[0]
        tag = "video" if tracks else kind  # An audio element has nowhere to show them.
        return (
            f'<p id="trouble" class="notice" role="status" data-cannot="{_CANNOT_PLAY}"></p>'
            f'<{tag} id="player" class="stage {kind}" src="{self._address}" controls playsinline '
            f'preload="metadata" aria-label="{text(self.file.name)}">{tracks}</{tag}>\n'
            f"{self._for_a_player('')}<script>{page.asset('player.js')}</script>"
        )

    def _for_a_player(self, state: str) -> str:
        return (
            f'<details id="elsewhere" {state}><summary>Open in a player</summary>'
            "<p>In VLC or another player, choose to open a network stream, and give this address."
            f'</p><p><code id="address">{text(self.url)}</code></p></details>'
        )

    def _text(self, content: Text) -> str:
        markup = f'<pre class="stage" dir="auto" lang="">\n{html.escape(content.text)}</pre>'
        if self.is_cut_short:
            markup += '<p class="summary">This is only the start; download it for the rest.</p>'
        if content.is_certain:
            return markup
        options = "".join(
            f'<option value="{key}"{" selected" * (key == content.encoding)}>{label}</option>'
            for key, label in ENCODINGS.items()
        )
        kept = page.hidden_inputs(replace(self.query.lasting, view=True))
        return markup + (
            f'<form class="encoding">{kept}<label for="encoding">Wrong letters? Read it as</label>'
            f'<select id="encoding" name="encoding">{options}</select><button>Show</button></form>'
        )

    def _neighbours(self) -> str:
        query, links = replace(self.query.lasting, view=True), ""
        for row, word, rel in (self.previous, "Previous", "prev"), (self.following, "Next", "next"):
            if row:
                address = reference(row.name, is_folder=False) + str(query)
                links += link(
                    address, f"<small>{word}</small> {inline(row.name)}", "button", rel=rel
                )
        return links and f'<nav class="neighbours" aria-label="Files beside this">{links}</nav>'
