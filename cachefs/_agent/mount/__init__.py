"""`cachefs agent mount`: the library as a read-only file system. It is the FUSE side of `reading`.

running         mounts, waits, unmounts
host            the FUSE helper and the mount point
kernel          the records that pass through /dev/fuse
session         takes the kernel's requests, and sends the answers
interrupts      which signals end a program's wait for an answer
operations      which request gets which answer
inodes          one inode for each version of a file
inode_numbers   the inode numbers that programs see
files           open files
folders         open folders
attributes      the extended attribute that says what can be read offline

Threads. The main one waits for the end. The session's threads answer one request each at a time,
and one more keeps the catalog fresh. None of them ever touches the mounted folder: a process that
is killed while it waits for its own file system never ends.
"""
