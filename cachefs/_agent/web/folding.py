"""Names as people compare them: what a search ignores, and the natural order. No I/O.

Unicode's own tables take care of case, accents and widths. `anyascii` does the Latin letters that
Unicode leaves whole, like ł and ø, and all punctuation and digits. Other scripts stay themselves,
since in Latin letters many of their words would look alike.
"""

import re
import unicodedata

import numpy as np
from anyascii import anyascii

_MOST_REMEMBERED = 1 << 16
_MOST_WORDS = 16
_MOST_REPLACED = 200
"""Replacing each of fewer characters in turn is quicker than translating a long text."""
_KATAKANA, _HIRAGANA = range(0x30A1, 0x30F7), range(0x3041, 0x3097)
_ALIKE = (
    str.maketrans("-_", "  ", "'\"`\N{ARABIC TATWEEL}")
    | dict(zip(_KATAKANA, _HIRAGANA, strict=True))
    | {
        ord("\N{ARABIC LETTER ALEF MAKSURA}"): "\N{ARABIC LETTER YEH}",
        ord("\N{ARABIC LETTER FARSI YEH}"): "\N{ARABIC LETTER YEH}",
        ord("\N{ARABIC LETTER KEHEH}"): "\N{ARABIC LETTER KAF}",
        ord("\N{ARABIC LETTER TEH MARBUTA}"): "\N{ARABIC LETTER HEH}",
    }
)
"""What people leave out, or type for one another, depending on their keyboard."""
_QUOTES = "\N{ACUTE ACCENT}«»"
"""These stand for quotation marks, though the tables would make other signs of them."""
_BETWEEN_WORDS = re.compile(r"[\s/\0]+")
_PUNCTUATION = re.compile(r"[*,:;!?()\[\]]|\.+$")
"""People type these where a name has none, or other signs. Alone, they are still searched for."""
_NUMBER = re.compile(rb"([0-9][0-9]{0,99})")
_ENDINGS_FIRST = bytes.maketrans(b"/.", b"\1\2")


class _Folded(dict[int, str]):
    """A table for `str.translate`, which works each character out when it first meets it."""

    def __missing__(self, code: int) -> str:
        apart = unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", chr(code)).casefold())
        folded = "" if chr(code) in _QUOTES else "".join(map(_plain, apart)).translate(_ALIKE)
        if len(self) < _MOST_REMEMBERED:
            self[code] = folded
        return folded


_FOLDED = _Folded()


def _plain(char: str) -> str:
    category, name = unicodedata.category(char), unicodedata.name(char, "")
    if unicodedata.combining(char) or category == "Cf" or name.startswith("VARIATION"):
        return ""
    is_sign = category[0] in "PZ" or category == "Nd" or name == "MINUS SIGN"
    is_latin = name.startswith(("LATIN", "MODIFIER LETTER"))
    return anyascii(char).lower() if is_sign or is_latin else char


def fold(name: bytes) -> str:
    """A name as searches compare it. Each character is folded alone, and slashes stay."""
    return name.decode(errors="surrogateescape").translate(_FOLDED)


def fold_long(names: bytes) -> str:
    """The same as `fold`, and several times as quick for thousands of names together."""
    text = names.decode(errors="surrogateescape")
    codes = np.frombuffer(text.encode("utf-32-le", "surrogatepass"), "<u4")
    changed = [c for c in np.flatnonzero(np.bincount(codes)).tolist() if _FOLDED[c] != chr(c)]
    if len(changed) > _MOST_REPLACED:
        return text.translate(_FOLDED)
    for code in changed:  # What is folded already stays as it is, so the order does not matter.
        text = text.replace(chr(code), _FOLDED[code])
    return text


def words_of(query: str) -> list[str]:
    """The folded words of a search. A hyphen joins two into one, with a space inside."""
    typed = _BETWEEN_WORDS.split(query.strip())[:_MOST_WORDS]
    folded = [each.translate(_FOLDED).strip() for each in typed]
    words = [word for each in folded for word in _PUNCTUATION.split(each) if word.strip()]
    return [word.strip() for word in words or filter(None, folded)][:_MOST_WORDS]


def natural_key(name: bytes) -> bytes:
    """A sort key that puts `a.txt` before `a 2.txt`, and that before `a 10.txt`.

    It ends in a NUL and the name, so no two names have one key.
    """
    pieces = _NUMBER.split(fold(name).encode(errors="surrogateescape").translate(_ENDINGS_FIRST))
    for at in range(1, len(pieces), 2):
        digits = pieces[at].lstrip(b"0")
        pieces[at] = b"0%c%b" % (len(digits) + 1, digits)
    return b"%b\0%b" % (b"".join(pieces), name)
