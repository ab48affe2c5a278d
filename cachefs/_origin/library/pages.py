"""Packing a catalog's changed entries into pages, and into instalments of bounded size.

Entries go in the order of their serials. So one that changes between two instalments moves to the
end of the line, and the last instalment leaves a copy at the origin's present version.
"""

from functools import partial

from cachefs._base.units import MIB
from cachefs._protocol.messages import Bookmark
from cachefs._store.catalog import COLUMNS, Catalog
from cachefs._store.entries import BLOCK, Entry
from cachefs._store.pages import Page, encode_page

INSTALMENT = 8 * MIB
"""The bytes of compressed pages in one instalment. The block hashes of 10 TB alone are 600 MB."""
_PAGE_ENTRIES, _PAGE_HASHES = 4096, MIB


def changed_pages(
    catalog: Catalog,
    since: int,
    after: Bookmark | None,
    *,
    bounded: bool,
    proofs: bool = False,
    in_columns: bool = False,
) -> tuple[list[bytes], Bookmark | None]:
    """What has changed after serial `since`, or else after a bookmark from that serial.

    If `bounded`, it stops at the size of an instalment, and also returns where.
    """
    encode = partial(encode_page, in_columns=in_columns)
    with catalog.reading() as connection:
        pages = []
        removed = connection.execute("SELECT path FROM removed WHERE serial > ?", (since,))
        while since and (rows := removed.fetchmany(_PAGE_ENTRIES)):
            pages.append(encode(Page(removed=[path for (path,) in rows])))
        removed.close()

        start = after if after and since else Bookmark(since + 1, b"")
        sql = f"SELECT serial, {COLUMNS} FROM files WHERE (serial, path) > (?, ?)"
        changed = connection.execute(f"{sql} ORDER BY serial, path", (start.serial, start.path))
        page, hash_bytes, size, any_borrows = Page(), 0, 0, bool(catalog.recipes)
        for serial, *fields in changed:
            page.entries.append(entry := Entry(*fields))
            if entry.size > BLOCK and entry.detail:
                page.hashes[entry.address] = hashes = catalog.hashes(entry)
                hash_bytes += len(hashes)
            if proofs and (known := catalog.proofs.of(entry)):
                page.proofs[entry.address] = known
                hash_bytes += len(known)
            if any_borrows and (recipe := catalog.recipes.of(entry)):
                page.recipes[entry.address] = recipe.encode()
                hash_bytes += len(page.recipes[entry.address])
            if len(page.entries) >= _PAGE_ENTRIES or hash_bytes >= _PAGE_HASHES:
                pages.append(encode(page))
                page, hash_bytes, size = Page(), 0, size + len(pages[-1])
                if bounded and size >= INSTALMENT:
                    changed.close()
                    return pages, Bookmark(serial, entry.path)
        return [*pages, encode(page)] if page.entries else pages, None
