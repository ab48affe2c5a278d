"""A file for each command. Heavy imports stay inside the functions, so that `--help` is quick.

- At the origin: `init`, `place`, `pin`, `serve`, `status` and `users`.
- At a user: `get`, `keep`, `mount`, `web`, and `agent` for the other commands of that group.
- Anywhere: `demo`, `doctor`, `plan`, `service` and `simulate`.

A function's docstring is its command's help. Each runs on the main thread.
"""
