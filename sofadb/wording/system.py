"""What the operating system refused."""

import errno
import os

_CAUSES = {
    errno.ENOENT: "it, or a folder on the way to it, does not exist: check the path",
    errno.EEXIST: "something else has that name: move it, or choose another",
    errno.EISDIR: "it is a folder: name a file",
    errno.ENOTDIR: "a file is where a folder should be: check the path",
    errno.ENAMETOOLONG: "the name is too long: choose a shorter one",
    errno.ELOOP: "its links go round in a circle: check the path",
    errno.EACCES: "this user lacks the permission: grant it, or run as one who has it",
    errno.EPERM: "this user lacks the permission: grant it, or run as one who has it",
    errno.EROFS: "the disk is read-only: choose another place",
    errno.ENOSPC: "the disk is full: free some space",
    errno.EDQUOT: "this user's disk quota is used up: free some space",
    errno.EFBIG: "a file would be larger than the system allows: raise `ulimit -f`",
    errno.EIO: "the disk failed to read or write: check it",
    errno.EMFILE: "too many files are open: raise `ulimit -n`",
    errno.ENOMEM: "the machine is out of memory: free some",
    errno.EADDRINUSE: "the port is in use: stop what has it, or choose another with --port",
    errno.EADDRNOTAVAIL: "this machine has no such address: choose another with --host",
}


def os_cause(error: OSError | int) -> str:
    """A rare one keeps the system's name for it, by which it can be looked up."""
    number = error if isinstance(error, int) else error.errno
    if not number:
        return "the system refused, and gave no cause"
    return _CAUSES.get(number) or os.strerror(number).lower()
