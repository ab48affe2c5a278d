"""The agent, and its want for library bytes.

    agent         a cache folder with its driver, and the requests that describe the cache
    delivery      the want: what to ask for, and when a request has outlived its use
    claims        keeps short what a request says that it need not be sent
    intake        hands its bytes on, from the sources and from blobs, and removes damaged segments
    assembly      where those bytes go, and the check of every block
    decoding      turns a blob into bytes
    keeping       keeps checked blocks as the cache's recent ones
    catching_up   applies the catalog's changes
    jobs          the file that lets a later `get` close or collect a request
    machine       tells the daemon which copy of a cache folder is asking

It starts no thread.
"""
