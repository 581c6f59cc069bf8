"""Whether this process is isolated for tests, and where that puts its caches.

An isolated process has a *root*, with a directory in it for each one that the program names.
`shmcache.testing` makes and removes roots. A child learns of its parent's from the environment, so
it is isolated without importing that package.
"""

import logging
import os
import re
import weakref
from collections.abc import Callable
from typing import Protocol

import mmh3

from shmcache._process import clocks

VARIABLE = "SHMCACHE_ISOLATED"
ROOT_PREFIX = "shmcache-isolated-"
ROOT_NAME = re.compile(ROOT_PREFIX + "[0-9a-f]{16}")


class Follower(Protocol):
    def _follow_isolation(self) -> None:
        """Leave what was opened under the last root, or under none, and then open it anew."""


_root = os.environ.get(VARIABLE) or None
if _root:
    clocks.follow_mocks()
# In the order of their making, so that a handle moves before what is built on it.
_followers: "weakref.WeakValueDictionary[int, Follower]" = weakref.WeakValueDictionary()
# Each empties something that is kept outside the root, and returns whether to call it again.
cleaners: list[Callable[[], bool]] = []


def root() -> str | None:
    return _root


def private(directory: str) -> str:
    """What stands for a resolved directory, which may already be in this root or another."""
    if _root is None:
        return directory
    parent, name = os.path.split(directory)
    if parent != _root and not ROOT_NAME.fullmatch(os.path.basename(parent)):
        name = f"{mmh3.hash128(os.fsencode(directory)) % (1 << 64):016x}"
    return os.path.join(_root, name)


def follow(follower: Follower) -> None:
    _followers[id(follower)] = follower


def enter(new_root: str) -> None:
    global _root
    _root = os.environ[VARIABLE] = new_root
    clocks.follow_mocks()
    cleaners.clear()
    for reference in _followers.valuerefs():
        try:
            if (follower := reference()) is not None:
                follower._follow_isolation()
        except Exception:  # It has left, and its next call will meet the same trouble.
            logging.getLogger("shmcache").warning("cannot reopen %r", follower, exc_info=True)
