"""What programs do to themselves: close their descriptors, read files, run other interpreters."""

import gc
import importlib
import os
import sys
import tempfile

from cache_files import DIRECTORY

from shmcache import layout


def close_descriptors():
    """As python-daemon does. Only for a child that ends without its exit handlers."""
    gc.freeze()  # Inherited garbage would close its numbers a second time.
    os.closerange(3, 4096)


def read_lock_file(name):
    (DIRECTORY / f"shmcache.{name}+lock").read_bytes()


class OwnFiles:
    """Empty files of the program's own, on the lowest free descriptors."""

    def __init__(self, count=8):
        self._inodes = {}
        for _ in range(count):
            fd, path = tempfile.mkstemp()
            os.unlink(path)
            self._inodes[fd] = os.fstat(fd).st_ino

    def assert_untouched(self):
        for fd, inode in self._inodes.items():
            status = os.fstat(fd)
            found = status.st_ino, status.st_size, status.st_mode & 0o777
            assert found == (inode, 0, 0o600), f"descriptor {fd} was replaced or changed"

    def close(self):
        while self._inodes:
            os.close(self._inodes.popitem()[0])


def phase_of(name):
    """That of the file under the name. RESIZED means committed, and not yet renamed."""
    try:
        with open(DIRECTORY / f"shmcache.{name}", "rb", buffering=0) as file:
            header = file.read(layout.HEADER.size).ljust(layout.HEADER.size, b"\0")
    except FileNotFoundError:
        return None
    return layout.HEADER.read(header, "state") & layout.STATE_PHASE_MASK


def resize_until_committed(cache, size, then):
    """Resizes, calling `then()` at each call and return between the commit and the rename."""

    def watch(*_):
        if phase_of(cache.name) == layout.Phase.RESIZED:
            then()

    try:
        cache.resize(size, progress=lambda *_: sys.setprofile(watch))
    finally:
        sys.setprofile(None)


class Interpreter:
    """A sub-interpreter that shares the GIL, as mod_wsgi's do."""

    def __init__(self):
        if sys.version_info >= (3, 13):
            self._module = importlib.import_module("_interpreters")
            self._id = self._module.create("legacy")
        else:
            self._module = importlib.import_module("_xxsubinterpreters")
            self._id = self._module.create(isolated=False)

    def run(self, code):
        # From 3.13 an exception is returned, not raised.
        failure = self._module.run_string(self._id, code)
        assert failure is None, failure
