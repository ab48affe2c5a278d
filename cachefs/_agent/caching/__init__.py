"""Keeping the cache full and sound. It starts no thread but the driver's.

fill          the want for this user's shares, from sources and from the daemon
taking        puts its segments together from a source; `open_segment` holds one in memory
rebuilding    the outgoing segments as a source, and when they may go
handover      moves bytes between a site's machines, so that the link need not bring them again
successions   the older versions that it keeps until their next ones are whole
making_room   sets up the rule by which outgoing segments give way, also to kept files
copying       readies a carried copy as a source; `matching` finds the files in it
keeper        fetches the files that the cache keeps whole; `keep` is the command that adds some
run           stays up, and takes each placement
standing      wants that keep a request open in the background:
overhearing   keeps what the daemon broadcasts
relaying      takes blobs over the link for the whole site
membership    takes the list of revoked users as soon as it changes, also during a fill
joining       enrolling, now or at the first boot, and following the origin to a new address
mending       fetches the segments that have been lost
stand_ins     removes the segments that hold zeros for a file which has returned
upkeep        one fill, verifying and the cache's status
"""
