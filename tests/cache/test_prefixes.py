"""Walks by prefix, which go through the slots a batch at a time."""

import random
import signal
import tracemalloc

import pytest

PREFIXES = ["", "a", "ab", "é", "\ud800", "\U0001f600", "a" * 70, "a" * 70_000, b"", b"a", b"\xc3"]


def matching(keys, prefix):
    return {key for key in keys if isinstance(key, type(prefix)) and key.startswith(prefix)}


@pytest.mark.parametrize("segments", [1, 8])
def test_a_prefix_matches_as_startswith_does(new_cache, segments):
    cache, rng = new_cache("2MB", segments=segments), random.Random(1)
    letters = ["a", "b", "é", "è", "\ud800", "\U0001f600", "a" * 70]
    texts = {"".join(rng.choices(letters, k=rng.randrange(6))) for _ in range(2000)}
    keys = {*texts, *(text.encode(errors="ignore") for text in texts), *range(200), ("a",)}
    # Enough laps of the ring to leave keys that wrap.
    for _ in range(15):
        cache.update({key: bytes(rng.randrange(100)) for key in keys})
    for prefix in PREFIXES:
        assert sorted(cache.keys(prefix)) == sorted(matching(keys, prefix))
        assert dict(cache.items(prefix)) == cache.get_many(matching(keys, prefix))
    for prefix in reversed(PREFIXES):
        assert cache.delete_prefix(prefix) == len(matching(keys, prefix))
        keys -= matching(keys, prefix)
        assert set(cache) == keys


def test_an_expired_key_is_neither_deleted_nor_a_missed_delete(cache):
    cache.set("a:brief", 1, ttl=0.001)
    cache.set("a:lasting", 1, ttl=3600)
    while "a:brief" in cache:
        pass
    assert list(cache.keys("a:")) == ["a:lasting"]
    assert cache.delete_prefix("a:") == 1
    stats = cache.stats()
    assert (stats.deletes, stats.delete_misses, stats.hits, stats.misses) == (1, 0, 0, 0)


def test_long_keys_do_not_pile_up_in_an_iterator(new_cache):
    cache = new_cache("16MB")
    cache.update({f"{number:060000}": 0 for number in range(100)})
    tracemalloc.start()
    try:
        assert sum(1 for _ in cache.keys("0")) == 100
        assert tracemalloc.get_traced_memory()[1] < 2**19
    finally:
        tracemalloc.stop()


def test_a_signal_handler_runs_within_delete_prefix_and_may_resize(new_cache):
    cache = new_cache("16MB")
    keys = [f"a:{number}" for number in range(100_000)]
    left_at_resize = []

    def resize_midway(*_):
        if not left_at_resize and 0 < len(cache) < len(keys):
            left_at_resize.append(len(cache))
            cache.resize(cache.stats().size + 2**20)

    previous = signal.signal(signal.SIGPROF, resize_midway)
    try:
        # The timer counts this process's own time, in the kernel's ticks.
        for _ in range(50):
            cache.update(dict.fromkeys(keys, 0))
            signal.setitimer(signal.ITIMER_PROF, 0.001, 0.001)
            deleted = cache.delete_prefix("a:")
            signal.setitimer(signal.ITIMER_PROF, 0)
            assert (deleted, len(cache)) == (len(keys), 0)
            if left_at_resize:
                break
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)
    assert left_at_resize
