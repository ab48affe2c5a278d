"""`get` and `ls`: from the paths that a user names to files in a folder, or bytes in a stream.

The commands:
    get         delivers into a folder
    queueing    `--no-wait`: leaves the request in the spool, or starts a `collector`
    collector   the background process that receives a queued request over a network
    preview     `--dry-run`
    streaming   `--output -`
    listing     `ls`, and the lists that `--from-file` reads

A `get` goes through these parts, from its `arguments` to a `result`:
    survey      the entries that are asked for, kept in step with the daemon; it follows `links`
    folder      `Output`, the survey that a delivery fills, which joins the parts below
    comparison  what the output lacks
    limits      what its disk cannot hold
    old_copies  the source of the lacking bytes that it has in other files
    lenders     which stored addresses those files have, for a version that borrows
    deletion    what `--delete` removes; `protection` says what it never does
    guards      when a whole `--delete` is refused; `notes` keep that so for the next run
    staging     unfinished files; `writeback` flushes large ones while they arrive
    installer   gives whole files their names, and notes `problems`
    tree        all access to the output folder; it follows no link, and checks each `spelling`
    cursor      the tree's one open folder

Only `writeback` starts threads, one at a time.
A job's lock keeps two processes from running the same `get` at once.
"""
