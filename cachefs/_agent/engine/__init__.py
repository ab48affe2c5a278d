"""The rules by which an agent asks, waits, tries again and gives up. No I/O and no clock.

    transfer  the way of one want from each of its states to the next
    states    those states
    exchange  one request to the daemon
    patience  when the origin or a neighbour is slow, wrong or gone
    wants     what a get, a read, a fill and a listener look like from here
    actions   what the engine asks its driver to do

`Transfer.step` takes the outcome of the last action and the time, and returns the next action.
Inside, the rules are generators that yield those actions, so they read from top to bottom.
"""
