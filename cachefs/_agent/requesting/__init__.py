"""Asking the daemon until every wanted byte has arrived and is checked.

    agent         a cache and its link: requests and their notices, with timeouts
    delivery      one request after another, until nothing is missing
    intake        hands its bytes on, from wherever they come, and removes damaged segments
    absence       what a delivery does with its neighbours while the daemon is away
    catching_up   applying the catalog's changes, and fetching their further instalments
    assembly      where decoded bytes go, and the check of every block
    recent        the blocks that the cache has kept of earlier deliveries
    jobs          the file that lets a later `get` close or collect a request

All of it runs in the caller's thread. A network link has threads of its own, which receive ahead.
"""
