"""What origin and agent both keep on disk.

- `database`: one SQLite file with a format version, and what its errors mean.
- `inspection`: such a file as a backup would hold it, without its log.
- `entries`: a path's entry in a catalog, and the hashes that vouch for a file.
- `proofs`: the cryptographic hashes that vouch for a neighbour's bytes.
- `catalog`: reading a catalog, the origin's or a copy.
- `layout_tables`, `layout_index`: a catalog's layout as rows, and looking segments up in them.
- `replica`: a cache's copy of the catalog, which follows the origin's `Changes`.
- `pages`: the forms in which those changes travel.
- `recipes`: where the bytes of a catalog's versions are stored, if they borrow.
- `formers`: the versions that have left such a copy, which can still lend bytes or be read.
- `selection`: from the paths that a person types to entries.
- `patterns`: the paths that `exclude`, `pin`, `never_cache` and `--protect` mean.
- `links`: from a path to what it leads to, through links.
- `browsing`: the catalog as a tree in which links stand for what they lead to.
- `suggestions`: the nearest path to one that selects nothing.
- `segments`: the files that hold a seat's shares.
- `outgoing`: those that have left the layout, while they are still of use.
- `holdings`: which of those files a cache has, without listing them each time.
- `recent`: the blocks that a cache keeps because they were delivered lately.
- `recent_index`: the database that lists those blocks.
- `kept`: the files that a cache keeps whole beside its segments, and the record of which those are.
- `kept_room`, `kept_update`: making room for them, and bringing them up to the catalog.
- `naming`: the paths that are typed to pin or keep something.
- `cache`: one user's folder, with its identity, replica, segments and fill record.
- `spare`: where that folder's bookkeeping goes while its disk takes no writes.
- `shares`: cutting a seat's share from the library's bytes.
- `stand_ins`: finding zeros that a segment holds in place of a file.
- `carried`: a copy of the library on a disk that was carried here, read by address.

Nothing here starts a thread. A database gives each thread a connection of its own, and processes
share it through SQLite's locks. A `Segments` is for one thread, and only the holder of a cache's
fill lock adds segment files.
"""
