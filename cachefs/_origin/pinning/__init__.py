"""`cachefs pin`: having some users' caches keep some paths whole, by a time and until a date.

    changing    adds and removes pins, and refuses what cannot fit
    timing      decides whether the nights are enough, or the link is too slow altogether
    readiness   says who has each pin so far
    waiting     waits for the others, as long as that can lead anywhere

The pins themselves are in `_origin.pins`. Agents hear of them from `daemon.pinning`, and local
caches get them from `placement.local`. It all runs on the caller's thread.
"""
