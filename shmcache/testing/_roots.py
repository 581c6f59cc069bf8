"""Making the directory of an isolated process, and removing those whose processes have ended.

A root is in use while its maker claims a byte of the lock file in it. That claim ends with the
process, however it ends, so the next run can tell what a killed one left.
"""

import contextlib
import os
import shutil
import stat
import tempfile

from shmcache._native import Claim, LockFile
from shmcache._region.files import inode_of
from shmcache._region.isolation import ROOT_NAME, ROOT_PREFIX


class Root:
    """In the temporary directory: a copy of each cache for each worker may not fit in /dev/shm."""

    def __init__(self) -> None:
        self.pid = os.getpid()
        self._parent = os.path.realpath(tempfile.gettempdir())
        self._remove_abandoned()
        claim = None
        while not claim:  # Until it is claimed, another run may take it for abandoned.
            self.path = os.path.join(self._parent, ROOT_PREFIX + os.urandom(8).hex())
            # A child that has become a cache's `owner` must be able to pass through.
            os.mkdir(self.path, 0o711)
            claim = _claim(self.path)
        self._claim = claim

    def remove(self) -> None:
        """And the roots of workers that were ended before they could remove theirs."""
        self._claim.release()
        self._remove_abandoned()

    def _remove_abandoned(self) -> None:
        with contextlib.suppress(OSError):
            for name in filter(ROOT_NAME.fullmatch, os.listdir(self._parent)):
                _remove_if_abandoned(os.path.join(self._parent, name))


def _remove_if_abandoned(path: str) -> None:
    with contextlib.suppress(OSError):
        status = os.lstat(path)
        is_ours = stat.S_ISDIR(status.st_mode) and status.st_uid == os.geteuid()
        if is_ours and (claim := _claim(path)):
            with claim:
                shutil.rmtree(path)


def _claim(root: str) -> Claim | None:
    path = os.path.join(root, "lock")
    try:
        lock_file = LockFile(path, True)
    except FileNotFoundError:
        return None
    claim = Claim(lock_file, 0)
    return claim if claim.take() and inode_of(path) == lock_file.inode() else None
