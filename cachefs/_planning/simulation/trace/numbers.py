"""Seconds and sizes, with the decimal marks and thousands of any country."""

import re
import unicodedata
from fractions import Fraction

from cachefs._base.errors import UsageError
from cachefs._base.text import show
from cachefs._base.units import parse_size

_SECONDS = re.compile(r"[-+]?([0-9]{1,19}([.,][0-9]*)?|[.,][0-9]+)([eE][-+]?0?[0-9])?")
_GROUPED = re.compile(r"[0-9]{1,3}([,. '])[0-9]{3}(\1[0-9]{3})*(?!\1)[.,][0-9]+")
"""Thousands, where a different decimal mark leaves no doubt."""
_NUMBER = re.compile(r"[0-9]{1,18}([.,][0-9]{1,18})?([eE]\+?[01]?[0-9])?")
_DOUBTFUL_COMMA = re.compile(r"[1-9][0-9]{0,2},[0-9]{3}")
_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}([,. '\u2019])[0-9]{3}(\1[0-9]{3}){0,4}")


def read_seconds(text: str, where: str) -> float | None:
    """The seconds, or None if this is no number."""
    if _DOUBTFUL_COMMA.fullmatch(text):
        raise UsageError(
            f"{where} has the time {text}, whose comma could mark thousands or decimals; "
            f"write {text.replace(',', '')} or {text.replace(',', '.')}."
        )
    if grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    return float(text.replace(",", ".")) if _SECONDS.fullmatch(text) else None


def read_size(text: str, unit: int, where: str) -> int:
    """Bytes. A bare number counts in the `unit` that the column's heading gives."""
    text = unicodedata.normalize("NFKC", text)
    if grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    elif (grouped := _THOUSANDS.fullmatch(text)) and (unit == 1 or grouped[2]):
        # Bytes are whole, so 1.234 has no decimals; but 123.000 may have.
        if not grouped[2] and text.endswith((".000", ",000")):
            raise UsageError(
                f"{where} has the size {text}, whose mark could be for thousands or decimals; "
                f"write {text.replace(grouped[1], '')} or {text[:-4]}."
            )
        text = text.replace(grouped[1], "")
    if _NUMBER.fullmatch(text) and not _DOUBTFUL_COMMA.fullmatch(text):
        return round(Fraction(text.replace(",", ".")) * unit)
    try:
        return parse_size(text)
    except UsageError:
        raise UsageError(
            f"{where} has '{show(text[:60])}' for a size; write bytes, like 1500000, or 1.5MB."
        ) from None
