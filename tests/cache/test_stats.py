"""What each call counts, and that the counters add up."""

import dataclasses
import random
import time

import pytest
from accounting import HOUR, POLICIES, assert_sound, entry_bytes, expire
from processes import Children, Flag, in_child

from shmcache import Cache, CacheFull, EntryTooLarge

COUNTERS = [
    *["hits", "misses", "sets", "overwrites", "deletes", "delete_misses", "touches"],
    *["evictions", "expirations", "collisions", "rejected", "recoveries"],
]
OVERWRITE = {"sets": 1, "overwrites": 1}


def counted(cache):
    stats = cache.stats()
    return {name: getattr(stats, name) for name in COUNTERS if getattr(stats, name)}


@pytest.mark.parametrize(
    ("call", "arguments", "expected"),
    [
        ("get", ["key"], {"hits": 1}),
        ("get", ["absent"], {"misses": 1}),
        ("__getitem__", ["key"], {"hits": 1}),
        ("get_many", [["key", "number", "absent"]], {"hits": 2, "misses": 1}),
        ("get_into", ["key", bytearray(8)], {"hits": 1}),
        ("get_into", ["absent", bytearray(8)], {"misses": 1}),
        ("get_or_set", ["key", 1], {"hits": 1}),
        ("get_or_set", ["absent", 1], {"misses": 1, "sets": 1}),
        ("set", ["absent", 1], {"sets": 1}),
        ("set", ["key", 1], OVERWRITE),
        ("add", ["key", 1], {}),
        ("replace", ["absent", 1], {}),
        ("swap", ["key", 1], OVERWRITE),
        ("incr", ["absent"], {"sets": 1}),
        ("incr", ["number"], OVERWRITE),
        ("transform", ["number", str], OVERWRITE),
        ("touch", ["key", HOUR], {"touches": 1}),
        ("touch", ["absent", HOUR], {}),
        ("delete", ["key"], {"deletes": 1}),
        ("delete", ["absent"], {"delete_misses": 1}),
        ("pop", ["key"], {"deletes": 1}),
        ("copy", ["key", "absent"], {"sets": 1}),
        ("rename", ["key", "absent"], {"sets": 1, "deletes": 1}),
        ("clear", [], {"deletes": 2}),
    ],
)
def test_a_call_counts_what_it_did(cache, call, arguments, expected):
    cache.update(key=b"value", number=1)
    cache.reset_stats()
    getattr(cache, call)(*arguments)
    assert counted(cache) == expected


def test_looking_counts_nothing(new_cache):
    cache = new_cache(track_key_hits=True)
    cache.update(key=1, expired=1)
    expire(cache, "expired")
    cache.reset_stats()
    for key in ("key", "absent", "expired"):
        cache.peek(key), key in cache, cache.get_entry(key)
    cache.ttl("key"), len(cache), list(cache), list(cache.values()), list(cache.items())
    cache.check()
    assert cache.key_hits("key") == 0
    assert counted(cache) == {}


def test_refusals_are_counted(new_cache):
    cache = new_cache(policy="noeviction", segments=1)
    with pytest.raises(EntryTooLarge):
        cache[0] = bytes(cache.size)
    with pytest.raises(CacheFull):
        cache.set_many(dict.fromkeys(range(4), bytes(cache.max_entry_size - 8)))
    assert cache.stats().rejected == 2


def test_hit_rate_is_the_share_of_reads_that_hit(cache):
    assert cache.stats().hit_rate == 0
    cache["key"] = 1
    cache.get("key"), cache.get("key"), cache.get("key"), cache.get("absent")
    assert cache.stats().hit_rate == 0.75


def test_reset_zeroes_the_counters_for_everyone_and_keeps_the_entries(cache):
    cache.set_many(dict.fromkeys(range(3000), bytes(1000)))
    cache.get_many(range(3000))
    before = cache.stats()
    in_child(cache.reset_stats)
    assert counted(cache) == {}
    assert (cache.stats().entries, cache.stats().used_bytes) == (before.entries, before.used_bytes)
    cache.get("absent")
    assert counted(cache) == {"misses": 1}


def test_used_bytes_is_header_key_and_value_rounded_up(cache):
    for length in range(20):
        cache["key"] = bytes(length)
        assert cache.stats().used_bytes == entry_bytes(3, length)


def test_counts_of_dead_processes_stay(cache):
    cache["key"] = 1
    has_read = Flag()

    def read():
        cache.get_many(["key", "absent"])
        has_read.set()
        Flag().wait()

    with Children() as children:
        child = children.start(read)
        has_read.wait()
        assert cache.stats().processes == 2
        child.kill()
    in_child(cache.get, "key")
    stats = cache.stats()
    assert (stats.hits, stats.misses, stats.processes) == (2, 1, 1)


def test_two_handles_in_one_process_share_the_counters(cache):
    with Cache.attach(cache.name) as other:
        other.get("absent"), cache.get("absent")
        assert other.stats() == cache.stats()
    assert cache.stats().misses == 2


def test_eviction_age_is_how_long_evicted_entries_lived(new_cache):
    cache = new_cache(segments=1)
    started = time.time()
    cache.set_many(dict.fromkeys(range(60), bytes(10_000)))
    assert not cache.stats().eviction_age
    time.sleep(0.06)
    cache.set_many(dict.fromkeys(range(60, 110), bytes(10_000)))
    assert 0.04 <= cache.stats().eviction_age <= time.time() - started + 0.02


def test_segments_add_up_to_the_whole(new_cache):
    cache = new_cache(segments=4)
    cache.set_many(dict.fromkeys(range(3000), bytes(500)))
    whole, segments = cache.stats(), cache.segment_stats()
    assert len(segments) == 4 and all(map(dataclasses.is_dataclass, segments))
    for field in ("entries", "slots", "used_bytes", "capacity_bytes", "evictions"):
        assert sum(getattr(each, field) for each in segments) == getattr(whole, field) > 0


@pytest.mark.parametrize("policy", POLICIES)
def test_every_entry_that_vanishes_is_counted(new_cache, policy):
    cache = new_cache("256KB", policy=policy, max_entries=400)
    rng = random.Random(policy)
    refused = 0
    for step in range(12_000):
        key = rng.randrange(1500)
        try:
            if step % 7 == 0:
                cache.delete(key)
            else:
                length = rng.randrange(3000 if step // 2000 % 2 else 30)
                cache.set(key, bytes(length), rng.choice([0.001, HOUR, HOUR, HOUR, None]))
        except CacheFull:
            refused += 1
        if step % 4000 == 3999:
            assert_sound(cache)
            cache.clear()
    stats = cache.stats()
    assert stats.rejected == refused
    assert stats.expirations and (refused if policy == "noeviction" else stats.evictions)
