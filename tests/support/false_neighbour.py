"""`cachefs`, as an enrolled user who misbehaves in the way that its cache's file `mode` names."""

import os
import sys
import time
from pathlib import Path

import cachefs_cli.main
from cachefs._agent.neighbours.offering import Sources
from cachefs._agent.neighbours.server import Server

MODE = Path(sys.argv[sys.argv.index("--cache-dir") + 1]) / "mode"
true_read, true_send, asked = Sources.read_rows, Server._send, set()


def mode():
    return MODE.read_text() if MODE.exists() else ""


def read_rows(self, rows, start, end):
    data = true_read(self, rows, start, end)
    again, _ = mode() in asked, asked.add(mode())
    if mode() == "empty":
        return None
    if data and (mode() == "lying" or (mode() == "lying once" and not again)):
        data = memoryview(bytearray(data))
        for place in range(0, len(data), 1000):
            data[place] ^= 1
    return data


def send(self, connection, data):
    if mode() == "silent":
        time.sleep(60)
    elif step := {"dripping": 100, "slower than the link": 5000}.get(mode()):
        for start in range(0, len(data), step):
            true_send(self, connection, data[start : start + step])
            time.sleep(0.1)
    elif mode() == "hanging up":
        raise ConnectionResetError
    else:
        time.sleep(2 if data and mode() == "busy" else 0)
        true_send(self, connection, data)


Sources.read_rows, Server._send = read_rows, send
os.nice = lambda _: 0  # See `Site.giver`.
cachefs_cli.main.run()
