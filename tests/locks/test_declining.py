"""A `transform` whose function returns UNCHANGED."""

import pytest
from processes import race

from shmcache import UNCHANGED


def test_the_entry_keeps_its_value_and_its_deadline(cache):
    def change_then_decline(old):
        old.append(2)
        return UNCHANGED

    cache.set("k", [1], ttl=100)
    before = cache.get_entry("k")
    assert cache.transform("k", change_then_decline, ttl=None) == [1]
    assert (cache.get_entry("k"), cache.stats().sets) == (before, 1)


def test_an_absent_key_stays_absent(cache):
    assert cache.transform("k", lambda old: UNCHANGED, default=0) == 0
    with pytest.raises(KeyError):
        cache.transform("k", lambda old: UNCHANGED)
    assert len(cache) == 0


def test_racing_processes_stop_at_a_bound(cache):
    def run(_):
        for _ in range(200):
            cache.transform("n", lambda old: old + 1 if old < 300 else UNCHANGED, default=0)

    race(3, run)
    assert (cache["n"], cache.stats().sets) == (300, 300)
