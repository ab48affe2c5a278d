"""Retakes docs/status-page.png: `cd tests && python -m support.screenshot`.

Six users really ask for files over two days, and the real page is photographed. Only the
clock is set, so that this takes seconds.
"""

import random
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import cachefs
from support.browser import chromium, serve_with_monitor
from support.fleet import Fleet

USERS = ["ana", "bo", "cy", "dee", "eli", "fay"]
SUBJECTS = ["algebra", "biology", "history", "music"]
BUSY = {8: 3, 9: 6, 10: 5, 11: 6, 12: 1, 13: 4, 14: 6, 15: 4, 16: 2}
"""By the hour of the day, how many users ask."""


def live_through(fleet, moment, chance):
    with patch("time.time", lambda: moment):
        hour, names = time.localtime(moment).tm_hour, sorted(fleet.library.glob("*/*"))
        if hour == 22:
            cachefs.place(fleet.home)
        elif not (fleet.home / "state").exists():
            return
        wanted = chance.sample(names, BUSY.get(hour, 0))
        demands = dict(zip(chance.sample(USERS, len(wanted)), wanted, strict=True))
        for wait in (False, True) if demands else ():
            for user, path in demands.items():
                name, output = path.relative_to(fleet.library), fleet.root / f"{user}{moment}"
                cachefs.get(fleet.cache(user), name, output, wait=wait)
            cachefs.serve(fleet.home, once=True)


def main():
    with tempfile.TemporaryDirectory(prefix="demo-") as folder:
        fleet, chance = Fleet(Path(folder)), random.Random(0)
        fleet.write({f"{s}/lesson-{n}.mp4": 2_000_000 for s in SUBJECTS for n in range(1, 7)})
        fleet.init(",".join(USERS), "1/3")
        fleet.configure("", 'data_cap = "2GB"')
        try:
            for hours in range(47, 0, -1):
                live_through(fleet, time.time() - 3600 * hours, chance)
            picture = Path(__file__).parents[2] / "docs/status-page.png"
            flags = f"--screenshot={picture}", "--window-size=1024,1100", "--hide-scrollbars"
            chromium(serve_with_monitor(fleet)[1], fleet.root / "profile", *flags)
        finally:
            fleet.close()


if __name__ == "__main__":
    main()
