"""Reading parts of the library on demand, into memory. It knows nothing of who is served.

    library   all of the below, for a mount, a web server or a program
    view      names, attributes and a file's newest version, from the local catalog
    freshness   when an open need not ask the daemon; `silence` notices a link that was just cut
    availability   whether a file or folder is here, at the site, or needs the link
    last_whole   the older version that is read while the newest needs the link, and that is down
    small_files, guessing   on a long link, one request for a small file and the likely next ones
    reader    one open file, and its read-ahead
    fetcher   checked blocks, from a bounded store or else by ordinary delivery
    blocks    the two kinds of request: a `Lookup` of paths, and a `BlockRange` of one file
    caller    ends a wait once the program that it is for has gone
    session   the one agent that they share, and how many requests each file may have

Threads. Any number of the caller's may use one `View`, one `Fetcher` and their `Reader`s, and each
waits only for what it asked for. Lookups and fetches run on the driver's threads. The caller gives
one more thread to `View.keep_fresh`.
"""
