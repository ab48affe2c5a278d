"""What an admin sees of an origin: `cachefs status`, the status page, metrics and health.

    status    gathers the facts from the home's state, whether or not a daemon runs
    sites     adds who runs at each site, and how much of the library they hold
    coverage  counts that, in bytes and in whole files
    bill      adds up all that the link has carried, and the month under `data_cap`
    checks    finds what needs the admin, for the page and for `cachefs doctor`
    wording   puts them into the rows and sentences that the terminal and the page share
    page      the HTML, with `chart` for its graphs
    metrics   the same facts for Prometheus
    listener  the daemon's end: opens the port, and knows whether the daemon is healthy
    server    the routes
    ping      how `cachefs doctor` asks a daemon whose monitor is off

Threads. `listener` is called in the daemon's event loop, and starts one thread in which `server`
runs a loop of its own. That reads the databases in a further thread, so `/health` always answers.
"""
