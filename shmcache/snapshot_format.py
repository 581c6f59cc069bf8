"""The import path of the snapshot file's format, which lives in `shmcache.snapshot`."""

from shmcache.snapshot._format import *  # noqa: F403
