"""Filling caches by day, for the tests and the benchmark of `agent sync --from`."""

import time


def closed_window():
    """A value for `window` that begins six hours from now."""
    start, end = (time.strftime("%H:%M", time.localtime(time.time() + h * 3600)) for h in (6, 8))
    return f'"{start}-{end}"'


def wait_until_full(site):
    """Until every running agent has told the origin so."""

    def are_full():
        users = site.status()["users"]
        return all(0 < user["cached_bytes"] == user["planned_bytes"] for user in users)

    site.until(are_full, "full caches", site.running.values())
