"""The daemon: takes requests, plans rounds and sends them.

A request goes through these parts:

    desk       what the transport's carrier calls
    requests   the table of open sessions, and the notices that each is given
    session    one request's states
    admitting  runs `admission`, which works out what a request still needs
    repeats    the bytes of new versions that a queued request will turn out not to need
    catalogs   sends the catalog's changes once for all who wait for them
    sending    plans a round, has `encoder` XOR it, and publishes the blob
    blobs      retires a blob once every user has confirmed it

Beside them:

    slow       sets aside the rounds that wait for a slow disk; `waiting` tells their users why
    space      shrinks rounds while the spool's disk is full
    fills      calls remote agents to placement, and `night` holds them to its limits
    relays     knows the agents that take blobs for their sites; `forwarding` publishes to them
    capping    holds nights, and then days, to `data_cap`
    pinning    tells agents of their pins, and calls them when what they keep has changed
    listeners  has running agents overhear the bytes that a second user asks for
    members    gives agents the certificates of an `authority`, by which neighbours know each other
    attendance takes in what agents report of their neighbours, for the home's `neighbourhood`
    holders    follows the copies of each cache folder that are heard from, to notice clones
    recording  logs each request for the night's replay, and measures the link
    watcher    runs the scanner on file events and on a timer
    main       joins the parts, runs them as `tasks`, and does the periodic chores
    process    adds signals, systemd and the monitor, and exits if the `state_files` are replaced

Threads. All state belongs to one event loop, which never waits for a disk. Whatever touches the
library, encoding included, runs as a `DiskOperation`. Admissions read the catalog in one pool, and
other database work is done in the loop's default pool. File events and the monitor have threads of
their own.
"""
