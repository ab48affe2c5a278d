"""The day: when a round goes, to whom, and what it holds.

- `waiter` turns a request into queues of addresses, one for each tier.
- `flight` limits the blobs that are on their way to one agent.
- `pace` is how a reader's agent learns when it will need which bytes, and how it says so.
- `scheduler` keeps the waiters, and says when a round goes, who leads it and who rides along.
- `rounds` takes the fronts of their queues, and chooses the parts of one blob. The demands of a
  coded part are the paper's (d_1, ..., d_K), whose XOR is in `cachefs._coding.encode`.
- `rests` cuts those parts down to the rows that a user's neighbours lack.
- `effort` lengthens the rounds whose bytes shrink, and says how hard to compress them.

There are no threads and no locks: one caller owns a scheduler, and tells it the time.
"""
