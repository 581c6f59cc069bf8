"""Where this run's caches are: /dev/shm, unless the system or SHMCACHE_DIR says otherwise."""

from pathlib import Path

from shmcache._region.directories import resolve
from shmcache._region.files import Files

DIRECTORY = Path(resolve(None))
HAS_SEMAPHORES = bool(Files("any", str(DIRECTORY)).semaphores())


def file_count(cache):
    """The region, the lock file, and a semaphore for each segment where there are any."""
    return 2 + cache.segments * HAS_SEMAPHORES
