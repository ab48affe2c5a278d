"""Text files and subtitles, however they were saved. No I/O."""

import codecs
import html
import re
from contextlib import suppress
from typing import NamedTuple

from cachefs._base.text import encoding_of

ENCODINGS = {
    "utf-8": "Unicode (UTF-8)",
    "cp1256": "Arabic",
    "cp1257": "Baltic",
    "cp1250": "Central European",
    "iso8859-2": "Central European (ISO)",
    "gb18030": "Chinese, simplified",
    "big5hkscs": "Chinese, traditional",
    "cp1251": "Cyrillic",
    "koi8-r": "Cyrillic (KOI8)",
    "cp1253": "Greek",
    "cp1255": "Hebrew",
    "cp932": "Japanese",
    "euc_jis_2004": "Japanese (EUC)",
    "cp949": "Korean",
    "cp874": "Thai",
    "cp1254": "Turkish",
    "cp1258": "Vietnamese",
    "cp1252": "Western",
}
"""The encodings in common use. With the rare ones too, a short text is guessed wrong more often."""

_TIME = r"(?:(\d{1,3}):)?(\d{1,2}):(\d{1,2})(?:[,.:](\d{1,3}))?"
_TIMING = re.compile(rf"^[ \t]*{_TIME}[ \t]*-+>[ \t]*{_TIME}(.*)$", re.MULTILINE | re.ASCII)
_STYLE = re.compile(r"&lt;(/?[biu])&gt;", re.IGNORECASE)
_OTHER_MARKUP = re.compile(r"</?font\b[^<>]*>|\{\\[^{}]*\}", re.IGNORECASE)


class Text(NamedTuple):
    """A file's text, with a newline for every kind of line ending."""

    text: str
    encoding: str
    is_certain: bool
    """Whether the file shows its encoding beyond doubt."""


def decode(data: bytes, chosen: str = "", *, is_whole: bool = True) -> Text:
    """Decode a file or its start. `chosen` counts if it is one of `ENCODINGS`."""

    def read(encoding: str, errors: str) -> str:
        text = codecs.getincrementaldecoder(encoding)(errors).decode(data, is_whole)
        return re.sub("\r\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))

    if chosen not in ENCODINGS:
        with suppress(UnicodeError):
            return Text(read(chosen := encoding_of(data), "strict"), chosen, is_certain=True)
        if chosen == "utf-8" and not data.startswith(codecs.BOM_UTF8):
            import chardet  # Few files need it, and it takes memory.

            guess = chardet.detect(data, include_encodings=ENCODINGS, compat_names=False)
            chosen = guess["encoding"] or chosen
    return Text(read(chosen, "replace"), chosen, is_certain=False)


def as_webvtt(subtitles: str) -> str:
    """WebVTT for SubRip or WebVTT. Of SubRip's markup only bold, italics and underlining stay."""
    subtitles = subtitles.lstrip()
    is_webvtt = subtitles.startswith("WEBVTT")
    cues, timings = ["WEBVTT\n"], list(_TIMING.finditer(subtitles))
    is_numbered = bool(timings) and subtitles[: timings[0].start()].rstrip()[-1:].isdecimal()
    for timing, following in zip(timings, [*timings[1:], None], strict=False):
        text = subtitles[timing.end() : following.start() if following else None]
        lines = [line.strip() for line in text.split("\n")[1:]]
        if is_webvtt:  # After an empty line come comments, and the next cue's name.
            lines = lines[: [*lines, ""].index("")]
        elif following and is_numbered:
            lines = list(filter(None, lines))
            lines = lines[:-1] if lines and lines[-1].isdecimal() else lines
        text = "\n".join(filter(None, lines if is_webvtt else map(_from_subrip, lines)))
        start, end = _time(*timing.groups("0")[:4]), _time(*timing.groups("0")[4:8])
        cues.append(f"{start} --> {end}{timing[9].rstrip() if is_webvtt else ''}\n{text}\n")
    return "\n".join(cues)


def _from_subrip(line: str) -> str:
    escaped = html.escape(html.unescape(_OTHER_MARKUP.sub("", line)), quote=False)
    return _STYLE.sub(lambda tag: f"<{tag[1].lower()}>", escaped).strip()


def _time(hours: str, minutes: str, seconds: str, fraction: str) -> str:
    return f"{hours:0>2}:{minutes:0>2}:{seconds:0>2}.{fraction:0<3}"
