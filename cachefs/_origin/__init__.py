"""The machine with the library.

    home       the folder of config, state and keys, from which everything else is reached
    config     reads and checks `cachefs.toml`, whose commented original is `template.toml`
    admin      `cachefs init` and `cachefs users`
    machines   invites for many machines, and the users that those become
    clones     tells a cloned cache folder from one that was rebooted, moved or restored
    enrolment  sets up a local user's cache folder
    ledger     statistics: traffic, popularity and each user's last state
    traffic    the counts of what has crossed the link; `cap` shares a month's bytes out
    expendable sets the ledger's file aside when it is damaged
    request_log  the recent requests that the ledger keeps for the night's replay
    meter      gathers those in the daemon, with the notes that its monitor shows
    neighbourhood  learns from agents' reports who is at which site; `sites` stores that
    pins       what `cachefs pin` has pinned; `pinning/` is that command
    library/   scans and reads the library, and keeps its catalog
    placement/ the night: `cachefs place`
    daemon/    the day: `cachefs serve`
    monitor/   `cachefs status`, and the daemon's status page

Threads. Only the daemon and its monitor start any. `place`, `serve` and the other commands are
separate processes, which meet in the home's two databases, its config and its lock files.
"""
