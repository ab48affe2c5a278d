"""The library as the origin sees it.

    walk      looks at the directory, by `lstat` alone
    catalog   what was last seen there, with each version's addresses and hashes
    history   which serials it has had, and how far back its changes are kept
    last_scan its signatures and mount points, which the next scan compares with
    orphans   its versions that have lost their path, and may return
    changes   packs its changes for the copies in caches
    scanner   writes what a `comparison`, a walk that keeps only what differs, has found
    opening   reads the blocks of one file
    reader    reads by address, and checks or learns the hashes as it goes
    borrowers tells it where to read an address that is no file's own
    hasher    reads a file once, however many requests wait for its hashes
    anchor    tells the daemon's watcher that the library was remounted or replaced

A new version borrows what older ones have:

    description    its hashes, proofs and `pieces`, from one read
    content_index  keeps the pieces, since an old version cannot be read again
    matching       finds old pieces in a new file
    recording      chooses lenders, and writes the hashes and the recipe together

Disks are not trusted to be precise, sound or quick:

    ticks       when a timestamp can be relied on to show the next edit
    faults      paths that give errors
    operations  threads that can be left behind in a system call that never returns

Threads. All of this blocks. Whatever touches the library runs as a `DiskOperation`, each in a
thread with its own connection to the catalog, and one watchdog thread looks after them all.
"""
