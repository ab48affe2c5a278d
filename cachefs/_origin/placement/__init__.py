"""`cachefs place`: one night, from the scan to the filled caches. Start reading at `place.place`.

    place      the night's sequence
    night      the window, a placement's limits, and the record that tells the daemon of them
    inventory  the library as the planner wants it described
    choosing   gives the request log to the replay, which chooses the layout; keeps its verdict
    numbering  gives new segments numbers that no restore from a backup uses again
    caches     the steps that depend on where the caches are, with two implementations:
      local    this process writes them
      leftovers  keeps their old pinned segments until the new ones need the room
      remote   their agents pull from the daemon (see `daemon.fills`)
    reading    reads and hashes the library
    throttle   keeps this process to the limits, and `spending` to the data cap
    estimate   what a dry run says would cross the link
    baseline   what the night would cost with ordinary caches
    report     the result

Threads. None: it all runs in the caller's, and meets the daemon only through the home's state.
"""
