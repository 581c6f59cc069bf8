"""Nothing grows with use, and no thread is left in memory that another has let go."""

import contextlib
import ctypes
import itertools
import os
import pickle
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from types import SimpleNamespace

import pytest
from cli_support import files_of
from growth import fails, growth, leaks
from processes import Children, in_child, sealed, unseal, wait_until
from situations import keep_writing, region_path, stop_in_lock, waiters

import shmcache
from shmcache import Cache, CacheClosed

pytestmark = pytest.mark.linux("has /proc, in which growth is measured")


def test_the_measure_sees_each_kind_of_leak(new_cache):
    libc, kept, held = ctypes.CDLL(None), [], object()
    name = new_cache().name

    def new_region():
        shmcache.destroy(name)
        kept.append(Cache(name, "256KB"))

    def new_thread():
        threading.Thread(target=threading.Event().wait, daemon=True).start()

    assert leaks(lambda: None, 1000) == set()
    assert "objects" in leaks(lambda: kept.append(object()), 1000)
    assert "references" in leaks(lambda: kept.append(held), 1000, [held])
    assert "heap" in leaks(lambda: libc.strdup(b"x" * 4000), 1000)
    assert "threads" in leaks(new_thread, 1)
    assert leaks(new_region, 1) >= {"descriptors", "regions and semaphores"}


@pytest.mark.slow
@pytest.mark.long
def test_10_000_opens_and_closes(name):
    in_child(lambda: Cache(name, "256KB").close())
    before = files_of(name)

    def cycle():
        with Cache.attach(name) as cache:
            cache.incr("count")

    assert leaks(cycle, 10_000) == set()
    assert files_of(name) == before
    assert Cache.attach(name)["count"] == 11_000


def test_handles_that_are_dropped_or_sweep(cache):
    def cycle():
        Cache(cache.name).get("key")
        pickle.loads(pickle.dumps(cache))
        Cache(cache.name, sweep_interval=0.0001).close()

    assert leaks(cycle, 200) == set()


def test_creating_resizing_and_destroying(name):
    def cycle():
        cache = Cache(name, "256KB", segments=2)
        cache["key"] = 1
        cache.resize("300KB", segments=1)
        cache.destroy()

    assert leaks(cycle, 100) == set()
    assert files_of(name) == []


def test_opens_that_fail(new_name, cache):
    absent, damaged = new_name(), new_name()
    in_child(lambda: Cache(damaged, "256KB").close())
    with region_path(damaged).open("r+b") as file:
        file.write(b"damaged")

    def cycle():
        fails(shmcache.CacheNotFound, Cache.attach, absent)
        fails(shmcache.CacheExists, Cache.create, cache.name)
        fails(shmcache.CorruptCache, Cache, damaged)
        fails(shmcache.UntrustedCache, Cache, cache.name, owner=os.geteuid() + 1)
        fails(ValueError, Cache, absent, "256KB", max_entries=10**9)

    assert leaks(cycle, 200) == set()
    assert files_of(absent) == []


@pytest.mark.slow
@pytest.mark.timeout(600)
@pytest.mark.long
def test_forks(new_cache):
    cache, times = new_cache("256KB", max_processes=4), int(os.environ.get("TEST_FORKS", 1000))
    cache["key"] = 1
    with Children() as children:
        # A fork costs by the size of the parent, so not this one.
        parent = children.start(fork_many, cache, times, method="spawn")
        wait_until(parent.done, 600)
        assert parent.result() == set()
    stats, forks = cache.stats(), times + times // 10
    assert (cache["count"], stats.hits, stats.processes) == (forks, forks, 1)
    assert (stats.recoveries, cache.check()) == (0, [])


def fork_many(cache, times):
    def fork():
        if not (pid := os.fork()):
            try:
                cache.incr("count", cache["key"])
            finally:
                os._exit(0)
        os.waitpid(pid, 0)

    return growth(fork, times)


KEYS = ["ascii key", "kéy", "\ud800 key", b"bytes key", 1 << 40]
VALUES = [
    *(b"bytes", "text", "téxt", "\ud800", 1 << 40, 1 << 80, 1.5, None, True, bytes(5000)),
    *(bytearray(b"abc"), memoryview(b"abcd")[::2], {"a": [1.5, "b", {"c": None}]}),
]


@pytest.mark.slow
def test_millions_of_operations(cache):
    default, ttl, buffer = object(), timedelta(seconds=60), bytearray(8)
    pairs = itertools.cycle(itertools.product(KEYS, VALUES))

    def twenty_operations():
        key, value = next(pairs)
        cache.get(key, default)
        cache.add(key, value, ttl=ttl)
        cache.set(key, value)
        cache[key] = cache[key]
        cache.peek(key)
        cache.replace(key, value)
        cache.get_or_set(key, value)
        cache.swap(key, value, default=default)
        cache.get_many(KEYS)
        cache.touch(key, ttl)
        cache.copy(key, "copy")
        cache.rename("copy", "renamed")
        cache.pop(key, default)
        cache.incr(key, 1 << 40)
        cache.decr(key, 1.5)
        cache.delete(key)
        cache.get_into(key, buffer)
        assert key not in cache
        del cache["renamed"]

    assert leaks(twenty_operations, 100_000, [*KEYS, *VALUES, default, ttl, buffer]) == set()


@pytest.mark.parametrize("serializer", ["msgpack", "pickle"])
def test_encoded_values_and_whole_cache_operations(new_cache, serializer, tmp_path):
    cache = new_cache("256KB", serializer=serializer, track_key_hits=True, max_entries=64)
    value = [(1, 2), {3}, Decimal("1.5"), datetime(2020, 1, 1, tzinfo=UTC), {4: 1 << 80}]
    key, path = KEYS[0], tmp_path / "snapshot"
    cache[key] = value
    cache.save(path)

    def operations():
        cache.load(path)
        cache.set_many({key: value})
        cache.transform(key, list)
        assert cache.get_entry(key).value == value
        cache.ttl(key), cache.key_hits(key), len(cache), list(cache.items())
        cache.stats(), cache.segment_stats(), cache.reset_stats(), cache.purge_expired()
        cache.delete_prefix("ascii"), cache.delete_many(KEYS), cache.clear()

    assert leaks(operations, 500, [key, value, *value]) == set()


def test_operations_that_fail(new_cache):
    cache, full, closed = new_cache(), new_cache("256KB", policy="noeviction"), new_cache()
    closed.close()
    key, long_key, large, odd = KEYS[1], "é" * 40_000, bytes(400_000), object()
    cyclic, buffer, value = [], bytearray(1), bytes(5000)
    cyclic.append(cyclic)
    cache.update({key: b"bytes", "largest": (1 << 63) - 1})
    Cache.attach(cache.name, serializer="pickle").set("pickled", [1])
    with contextlib.suppress(shmcache.CacheFull):
        full.update((index, value) for index in itertools.count())
    broken = SimpleNamespace(dumps=lambda _: 1 / 0, loads=lambda _: 1 / 0)
    custom = Cache.attach(cache.name, serializer=broken)

    def operations():
        for write in (cache.set, cache.add, cache.swap, cache.get_or_set):
            fails(TypeError, write, odd, value)
            fails(TypeError, write, key, [value, odd])
            fails(ValueError, write, key, value, ttl=-1)
            fails(TypeError, write, key, value, unknown=odd)
        fails(ValueError, cache.set, key, cyclic)
        fails(shmcache.EntryTooLarge, cache.set, long_key, value)
        fails(shmcache.EntryTooLarge, cache.set, key, large)
        fails(shmcache.EntryTooLarge, cache.set, key, [large])
        fails(shmcache.CacheFull, full.set, key, value)
        fails(shmcache.CacheFull, full.copy, 0, key)
        fails(shmcache.SerializerError, cache.get, "pickled")
        fails(shmcache.SerializerError, cache.get_many, [key, "pickled"])
        fails(ZeroDivisionError, custom.set, key, value)
        fails(TypeError, cache.get_many, [key, odd])
        fails(TypeError, cache.rename, key, odd)
        fails(KeyError, cache.rename, KEYS[2], key)
        fails(KeyError, cache.pop, KEYS[2])
        fails(KeyError, cache.incr, KEYS[2], initial=None)
        fails(TypeError, cache.incr, key)
        fails(OverflowError, cache.incr, "largest")
        fails((ValueError, BufferError), cache.get_into, key, buffer)
        fails(CacheClosed, closed.set, key, value)

    assert leaks(operations, 500, [*KEYS, long_key, large, odd, cyclic, buffer, value]) == set()


def test_lock_timeouts(new_cache):
    cache, value = new_cache(lock_timeout=0), [bytes(5000)]
    with Children() as children:
        stop_in_lock(children.start(keep_writing, cache).pid, cache)

        def operations():
            for write in (cache.set, cache.swap):
                fails(shmcache.LockTimeout, write, KEYS[1], value)

        assert leaks(operations, 1000, [KEYS[1], value]) == set()


def beside_threads(handles, disturb, times):
    """Calls `disturb` while threads use `handles[0]`. Returns how many calls they finished."""
    stop, errors, calls = [], [], itertools.count()

    def use(key):
        while not stop:
            cache = handles[0]
            try:
                cache.set(key, [sealed(key, 1, 3000), (1,)])
                unseal(key, cache[key][0])
                cache.get_many(iter_keys())
                for other, value in cache.items():
                    unseal(other, value[0])
                next(calls)
            except CacheClosed:
                os.sched_yield()
            except BaseException as error:
                errors.append(error)
                return

    def iter_keys():
        for key in range(3):
            os.sched_yield()
            yield key

    sys.setswitchinterval(1e-5)
    threads = [threading.Thread(target=use, args=(key,)) for key in range(3)]
    for thread in threads:
        thread.start()
    try:
        for turn in range(times):
            disturb(turn)
    finally:
        stop.append(True)
        for thread in threads:
            thread.join()
    assert errors == []
    return next(calls)


def test_closing_while_other_threads_are_inside_calls(name):
    def run():
        handles = [Cache(name, "256KB", max_entries=64)]

        def reopen(_):
            handles[0].close()
            handles[0] = Cache(name)
            time.sleep(0.001)

        return beside_threads(handles, reopen, 300)

    assert in_child(run) > 0
    assert Cache.attach(name).check() == []


def test_resizing_while_other_threads_are_inside_calls(new_cache):
    cache = new_cache(max_entries=64)

    def resize(turn):
        cache.resize(f"{256 + turn}KB", segments=1 << turn % 3)

    assert in_child(beside_threads, [cache], resize, 40) > 0
    assert cache.check() == []


@pytest.mark.parametrize(
    "call", [lambda cache: cache.set("key", 1), Cache.clear], ids=["set", "clear"]
)
def test_closing_while_another_thread_waits_for_a_lock(name, call):
    def run():
        cache = Cache(name, "1MB", lock_timeout=60)
        with ThreadPoolExecutor() as pool, Children() as children:
            holder = children.start(keep_writing, cache)
            stop_in_lock(holder.pid, cache)
            waiting = pool.submit(call, cache)
            wait_until(lambda: waiters(cache))
            cache.close()
            holder.kill()
            return waiting.exception()

    assert isinstance(in_child(run), CacheClosed | None)
    assert Cache.attach(name).check() == []
