"""What the documentation promises about space and counters, for tests to hold a cache to."""

import itertools

import pytest
from processes import wait_until

from shmcache import CacheFull

EVICTING = ["allkeys-lru", "allkeys-random"]
VOLATILE = ["volatile-lru", "volatile-random"]
PROTECTING = [*VOLATILE, "noeviction"]
POLICIES = EVICTING + PROTECTING

HOUR = 3600


def entry_bytes(key_bytes, value_bytes):
    return (20 + key_bytes + value_bytes + 7) // 8 * 8


def assert_sound(cache):
    """No invariant is broken, and each entry that ever came is either there or counted."""
    assert cache.check() == []
    stats = cache.stats()
    left = stats.deletes + stats.evictions + stats.expirations
    assert stats.sets - stats.overwrites - left == stats.entries == len(cache)
    assert stats.collisions <= stats.evictions
    # Evictable entries may borrow the 64th of each ring that capacity_bytes leaves out.
    assert stats.used_bytes <= stats.capacity_bytes * 64 / 63


def fill_until_refused(cache, value, ttl=None, first=0):
    """Writes integer keys until CacheFull. Returns the range of those that were stored."""
    with pytest.raises(CacheFull):
        for key in itertools.islice(itertools.count(first), cache.size // 24):
            cache.set(key, value, ttl)
    return range(first, key)


def expire(cache, *keys):
    """Makes stored entries expire, and leaves them unpurged."""
    for key in keys:
        assert cache.touch(key, 0.001)
    wait_until(lambda: not any(key in cache for key in keys))
