"""What to cache and what to send next, decided on addresses alone.

- `layout` plans the night: who caches which addresses under which array.
- `delivery` plans the day: when a round goes, to whom, and what it holds.
- `recent` decides which delivered bytes stay in caches, and which go to all.
- `simulation` runs them on a workload, and `overhead` adds what a network would.

There are no threads, no I/O and no clock. The bytes, and a map of the paper's Algorithm 1, are in
`cachefs._coding`.
"""
