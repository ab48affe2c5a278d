"""What agent and daemon say to each other, whatever carries it.

- `messages`: a request, the notices that answer it, and their limits.
- `holder`: which copy of a cache folder a request comes from.
- `neighbours`, `credentials`: a user's membership of its site, and its key and certificates.
- `relays`: where a blob is to be collected from a neighbour.
- `pins`: the files that a cache is to keep whole.
- `tokens`: the invite with which an agent enrols.

These are immutable records and pure functions, for any thread.
"""
