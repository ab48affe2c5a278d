"""A user's side: asks, decodes, verifies and keeps the cache filled.

    requesting/  asks the daemon until every wanted byte has arrived; the others build on it
    neighbours/  takes bytes from other caches on the local network, and serves them ours
    output/      `get` and `ls`: delivers into a folder or a stream
    reading/     reads parts of files on demand, into memory
    mount/       shows `reading` as a file system
    web/         serves `reading` over HTTP
    caching/     fills, verifies and mends the cache

Threads. Only `neighbours`, `output`, `reading`, `mount` and `web` start any, besides a transport's
link.
"""
