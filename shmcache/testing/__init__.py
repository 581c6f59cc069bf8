"""Private caches for tests, under the usual names. See docs/testing.md."""

import contextlib
import glob
import multiprocessing
import os
import sys
from collections.abc import Iterator
from multiprocessing.util import Finalize

from shmcache._locks import releasing_new_holds
from shmcache._raw import inspect
from shmcache._region import isolation
from shmcache._region.files import list_caches
from shmcache.cache import Cache
from shmcache.errors import CacheNotFound
from shmcache.testing._roots import Root

__all__ = ["fresh", "isolate"]

_own: Root | None = None


def isolate() -> str:
    """Give this process and its children private caches, and return their directory.

    Handles that are open move to empty ones. Deadlines follow `time.time` from now on, mocked or
    not. It lasts until the process exits, which removes the caches. A second call does nothing.
    """
    global _own
    root = isolation.root()
    # A spawned child imports its parent's modules again, and does not mean what they did.
    is_repeat = sys._getframe(1).f_code.co_name == "<module>" and _is_multiprocessing_child()
    if root and (is_repeat or (_own and _own.pid == os.getpid())):
        return root
    _own = Root()
    # Unlike atexit, this waits for multiprocessing's children, runs in one too, and is not
    # inherited by a fork.
    Finalize(None, _leave, (_own,), exitpriority=-1000)
    isolation.enter(_own.path)
    return _own.path


@contextlib.contextmanager
def fresh() -> Iterator[None]:
    """Around one test: empty every private cache first, and release the locks that it leaves."""
    root = isolation.root()
    if root is None:
        raise RuntimeError(
            "fresh() would empty the real caches; call shmcache.testing.isolate() first"
        )
    _clean_elsewhere()
    for directory in glob.glob(f"{glob.escape(root)}/*/"):
        for name in list_caches(directory):
            with contextlib.suppress(CacheNotFound), inspect(Cache, name, directory) as cache:
                cache.clear()
                cache.reset_stats()
    with releasing_new_holds():
        yield


def _is_multiprocessing_child() -> bool:
    is_starting = getattr(multiprocessing.current_process(), "_inheriting", False)
    return is_starting or multiprocessing.parent_process() is not None


def _clean_elsewhere() -> None:
    for cleaner in list(isolation.cleaners):
        if not cleaner():
            isolation.cleaners.remove(cleaner)


def _leave(root: Root) -> None:
    try:
        _clean_elsewhere()
    finally:
        root.remove()
