"""Which entries each policy gives up, and which it never does."""

import contextlib
import random

import pytest
from accounting import (
    EVICTING,
    HOUR,
    POLICIES,
    PROTECTING,
    VOLATILE,
    assert_sound,
    entry_bytes,
    expire,
    fill_until_refused,
)
from processes import sealed, unseal

from shmcache import CacheFull, layout

VALUE = bytes(200)
ENTRY_BYTES = entry_bytes(8, len(VALUE))


def capacity(cache):
    """In entries of VALUE under an integer key."""
    return cache.stats().capacity_bytes // ENTRY_BYTES


def write(cache, keys, ttl=None):
    cache.set_many(dict.fromkeys(keys, VALUE), ttl)


def share_kept(cache, keys):
    return sum(key in cache for key in keys) / len(keys)


@pytest.mark.parametrize("policy", EVICTING + VOLATILE)
def test_a_full_cache_takes_every_write_and_stays_full(new_cache, policy):
    cache = new_cache(policy=policy, hash_seed=1)
    for key in range(4 * capacity(cache)):
        cache.set(key, VALUE, HOUR)
        assert key in cache
    assert len(cache) > 0.85 * capacity(cache)
    assert_sound(cache)


@pytest.mark.parametrize("policy", ["allkeys-lru", "volatile-lru"])
@pytest.mark.parametrize("size", ["1MB", "4MB"])
def test_a_scan_does_not_flush_what_was_read(new_cache, policy, size):
    cache = new_cache(size, policy=policy, hash_seed=1)
    hot = range(-capacity(cache) // 2, 0)
    write(cache, hot, HOUR)
    for _ in range(3):
        cache.get_many(hot)
    write(cache, range(5 * capacity(cache)), HOUR)
    assert share_kept(cache, hot) >= 0.85


def test_peek_does_not_keep_an_entry(new_cache):
    cache = new_cache(hash_seed=1)
    write(cache, range(-400, 0))
    for key in range(-400, 0):
        (cache.get if key % 2 else cache.peek)(key)
    write(cache, range(2 * capacity(cache)))
    assert share_kept(cache, range(-399, 0, 2)) == 1
    assert share_kept(cache, range(-400, 0, 2)) == 0


def test_a_new_working_set_displaces_an_old_one(new_cache):
    cache = new_cache(hash_seed=1)
    count = capacity(cache) * 2 // 3
    for keys in (range(count), range(count, 2 * count)):
        for _ in range(8):
            for key in keys:
                cache.get_or_set(key, VALUE)
        assert share_kept(cache, keys) > 0.95


@pytest.mark.parametrize("policy", ["allkeys-random", "volatile-random"])
def test_random_eviction_ignores_use(new_cache, policy):
    cache = new_cache(policy=policy, hash_seed=1)
    write(cache, range(-2000, 0), HOUR)
    cache.get_many(range(-2000, 0, 2))
    write(cache, range(capacity(cache)), HOUR)
    read, unread = share_kept(cache, range(-2000, 0, 2)), share_kept(cache, range(-1999, 0, 2))
    assert 0.1 < read < 0.9
    assert read == pytest.approx(unread, abs=0.1)


@pytest.mark.parametrize("policy", POLICIES)
def test_overwriting_one_key_evicts_nothing(new_cache, policy):
    cache = new_cache(policy=policy)
    others = range(capacity(cache) // 2)
    write(cache, others, HOUR)
    for _ in range(1_000_000 if policy == "allkeys-lru" else 50_000):
        cache.set("busy", VALUE)
    assert cache.stats().evictions == 0
    assert share_kept(cache, others) == 1
    assert_sound(cache)


@pytest.mark.parametrize("policy", ["allkeys-lru", "allkeys-random", "volatile-lru"])
@pytest.mark.parametrize("expired", ["oldest", "newest", "scattered"])
def test_expired_entries_make_room_before_live_ones(new_cache, policy, expired):
    cache = new_cache("2MB", policy=policy, hash_seed=1)
    write(cache, range(capacity(cache) * 11 // 10), HOUR)
    keys = sorted(cache, reverse=expired == "newest")
    if expired == "scattered":
        random.Random(1).shuffle(keys)
    expire(cache, *keys[: len(keys) // 2])
    write(cache, range(-capacity(cache) // 4, 0), HOUR)
    assert share_kept(cache, keys[len(keys) // 2 :]) > 0.99


def test_stats_show_whether_slots_or_bytes_ran_out(new_cache):
    tiny, large = new_cache(hash_seed=1), new_cache(hash_seed=1)
    for key in range(3 * tiny.stats().slots):
        tiny[key] = None
        assert key in tiny
    large.set_many(dict.fromkeys(range(3000), bytes(1000)))
    stats = tiny.stats()
    assert stats.collisions == stats.evictions > 0
    assert stats.entries > 0.95 * stats.slots and stats.used_bytes < stats.capacity_bytes / 2
    stats = large.stats()
    assert stats.collisions == 0 < stats.evictions
    assert stats.entries < stats.slots / 2 and stats.used_bytes > 0.85 * stats.capacity_bytes
    assert_sound(tiny)


def test_entries_in_use_stay_when_slots_run_out(new_cache):
    cache = new_cache(hash_seed=1)
    slots = cache.stats().slots
    hot = range(-slots // 4, 0)
    cache.set_many(dict.fromkeys(hot))
    for start in range(0, 4 * slots, slots // 2):
        cache.get_many(hot)
        cache.set_many(dict.fromkeys(range(start, start + slots // 2)))
    assert share_kept(cache, hot) > 0.9


@pytest.mark.parametrize("policy", VOLATILE)
@pytest.mark.parametrize("value", [None, VALUE], ids=["slots", "bytes"])
def test_volatile_policies_evict_only_entries_with_a_ttl(new_cache, policy, value):
    cache = new_cache(policy=policy, hash_seed=1)
    write(cache, range(-1000, -500))
    write(cache, range(-500, 0), HOUR)
    for key in range(-500, 0):
        cache.touch(key, None)
    cache.set_many(dict.fromkeys(range(20_000), value), HOUR)
    assert cache.stats().evictions > 5000
    assert share_kept(cache, range(-1000, 0)) == 1


@pytest.mark.parametrize("policy", VOLATILE)
def test_protected_entries_displace_all_others_before_a_refusal(new_cache, policy):
    cache = new_cache(policy=policy, segments=1, hash_seed=1)
    write(cache, range(-capacity(cache), 0), HOUR)
    stored = fill_until_refused(cache, VALUE)
    assert len(stored) > 0.97 * capacity(cache)
    assert share_kept(cache, stored) == 1


@pytest.mark.parametrize("policy", PROTECTING)
class TestWithNothingToEvict:
    @pytest.fixture
    def cache(self, new_cache, policy):
        return new_cache("256KB", policy=policy, segments=1, hash_seed=1)

    def test_a_refusal_keeps_the_old_value_and_says_what_to_do(self, cache):
        stored = fill_until_refused(cache, VALUE)
        assert len(stored) > 0.97 * capacity(cache)
        for call in (cache.set, cache.replace, cache.swap):
            with pytest.raises(CacheFull, match="resize"):
                call(0, bytes(5000))
        with pytest.raises(CacheFull):
            cache.copy(0, "copy")
        assert dict(cache.items()) == dict.fromkeys(stored, VALUE)
        assert_sound(cache)

    def test_an_overwrite_that_does_not_grow_always_fits(self, cache):
        cache["count"] = 0
        stored = fill_until_refused(cache, bytes(3000))
        for key in random.Random(1).choices(stored, k=300):
            cache[key] = sealed(key, cache.incr("count"), 3000)
            assert unseal(key, cache[key]) == cache["count"]
        assert share_kept(cache, stored) == 1
        assert_sound(cache)

    @pytest.mark.parametrize("leave", ["delete", "expire"])
    def test_scattered_space_is_reused(self, cache, leave):
        stored = fill_until_refused(cache, VALUE)
        if leave == "delete":
            cache.delete_many(stored[::2])
        else:
            expire(cache, *stored[::2])
        cache["large"] = bytes(40_000)
        del cache["large"]
        again = fill_until_refused(cache, VALUE, first=len(stored))
        assert len(again) == len(stored[::2])
        assert share_kept(cache, stored[1::2]) == 1
        assert_sound(cache)

    def test_full_buckets_refuse_and_name_max_entries(self, cache):
        stored = fill_until_refused(cache, None)
        with pytest.raises(CacheFull, match="max_entries"):
            cache[len(stored)] = None
        assert len(stored) > 0.65 * cache.stats().slots
        expire(cache, *stored)
        cache[len(stored)] = None
        assert_sound(cache)

    def test_churn_at_the_brim_loses_nothing(self, cache):
        rng, expected = random.Random(1), {}
        for serial in range(4000):
            key = rng.randrange(150)
            if serial % 5 == 0:
                assert cache.delete(key) == (expected.pop(key, None) is not None)
                continue
            with contextlib.suppress(CacheFull):
                value = sealed(key, serial, rng.choice([20, 300, 2000, 9000, 30_000]))
                cache[key] = value
                expected[key] = value
        assert cache.stats().rejected > 100
        assert dict(cache.items()) == expected
        assert_sound(cache)


def test_noeviction_keeps_entries_with_a_ttl_too(new_cache):
    cache = new_cache(policy="noeviction")
    stored = fill_until_refused(cache, VALUE, HOUR)
    assert share_kept(cache, stored) == 1
    assert cache.stats().evictions == 0


USES = {
    "get": lambda cache, key: cache.get(key),
    "add": lambda cache, key: cache.add(key, 0),
    "copy": lambda cache, key: cache.copy(key, "copy"),
    "incr": lambda cache, key: cache.incr(key),
    "set": lambda cache, key: cache.set(key, 0),
    "touch": lambda cache, key: cache.touch(key, HOUR),
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("read_after", [0, 0.2])
@pytest.mark.parametrize(
    ("size", "segments", "value_bytes"),
    [("256KB", 1, 0), ("256KB", 2, 100), ("1MB", 1, 2000), ("2MB", 64, 1000), ("2MB", 8, 40_000)],
)
def test_a_key_used_in_every_tenth_of_the_writes_stays(
    new_cache, size, segments, value_bytes, read_after, use
):
    """Every other entry is read once, so at the first fill all of them have been used."""
    cache = new_cache(size, segments=segments, hash_seed=1)
    stats, value = cache.stats(), bytes(value_bytes)
    held = min(stats.slots, stats.capacity_bytes // entry_bytes(8, value_bytes))
    busy = []
    for number in range(3 * held):
        cache.set(number, value)
        cache.get(number - int(read_after * held))
        if number % (held // 10) == 0:
            assert [key for key in busy if key not in cache] == []
            for key in busy:
                USES[use](cache, key)
            for _ in range(1 + held // 400):
                busy.append(f"busy {len(busy)}")
                cache.set(busy[-1], 0)
    assert cache.stats().evictions > held
    assert_sound(cache)


def test_a_long_run_of_busy_keys_stays(new_cache):
    cache = new_cache(hash_seed=1)
    held = capacity(cache)
    busy = range(-held // 4, 0)
    for number in range(3 * held):
        cache.set(number, VALUE)
        cache.get(number)
        if number == held * 2 // 3:
            write(cache, busy)
        if number > held * 2 // 3 and number % (held // 20) == 0:
            assert len(cache.get_many(busy)) == len(busy)


def test_a_write_finds_room_when_every_entry_is_busy(new_cache):
    cache = new_cache("256KB", hash_seed=1)
    keys = range(capacity(cache) + 200)
    for key in keys:
        cache.set(key, VALUE)
        assert len(cache.get_many(keys)) > min(key, 0.9 * capacity(cache))
    assert_sound(cache)


@pytest.mark.parametrize(
    ("segments", "busy_share", "other_share", "read_after"),
    [(1, 4, 4, 2), (1, 6, 6, 2), (4, 4, 4, 0), (4, 6, 6, 2), (4, 5, 150, 0), (16, 8, 240, 0)],
)
def test_a_large_value_that_is_only_read_stays(
    new_cache, segments, busy_share, other_share, read_after
):
    """The shares are of one segment. Each busy value is read in every tenth of the writes."""
    cache = new_cache("512KB", segments=segments, hash_seed=1)
    segment_bytes = cache.stats().capacity_bytes // segments
    busy, other = bytes(segment_bytes // busy_share), bytes(segment_bytes // other_share)
    held = segments * (other_share - 2)
    cache.set(key := "busy", busy)
    for number in range(max(20 * held, 2000)):
        if number % max(held // 10, 1) == 0:
            assert cache.get(key) == busy
        if number % (2 * held) == 0:
            cache.set(key := f"busy {number}", busy)
        cache.set(number, other)
        cache.get(number - read_after)
    assert_sound(cache)


def tail_bytes(cache):
    """How far the tail of a cache's only segment has come."""
    region = cache._current()
    tail = layout.CONTROL.read(region.memory.view, "tail", region.geometry.segments_offset)
    return (tail >> 32) * region.geometry.ring_bytes + (tail & 0xFFFFFFFF) * 8


@pytest.mark.parametrize("busy_share", [0.7, 1])
def test_no_write_pays_for_a_whole_run_of_busy_keys(new_cache, busy_share):
    cache = new_cache("4MB", hash_seed=1)
    held = capacity(cache)
    write(cache, range(filled := held * 99 // 100))
    busy = range(int(busy_share * filled))
    cache.get_many(busy)
    steps = []
    for number in range(held, held * 11 // 10):
        before = tail_bytes(cache)
        cache.set(number, VALUE)
        steps.append(tail_bytes(cache) - before)
    assert sum(steps) > len(busy) * ENTRY_BYTES
    assert max(steps) < 600 * ENTRY_BYTES
    assert share_kept(cache, busy) >= (1 if busy_share < 1 else 0.89)
