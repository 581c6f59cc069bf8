"""A small /dev/shm, and processes that share one but not their pids or their C library."""

import contextlib
import errno
import os
import re
import signal
from pathlib import Path

import pytest
from cache_files import HAS_SEMAPHORES
from processes import Children, Flag, in_child, race, shared_numbers, unseal, wait_until
from situations import (
    as_pid_one,
    keep_writing,
    on_creating,
    region_path,
    stop_in_lock,
    with_private_shm,
)

import shmcache
from shmcache import Cache, IncompatibleCache, LockTimeout, layout
from shmcache._native import LIBC

MIB = 1 << 20


def fill_shm():
    with open("/dev/shm/filler", "wb", buffering=0) as file, contextlib.suppress(OSError):
        while True:
            file.write(bytes(4096))
    assert os.statvfs("/dev/shm").f_bavail == 0


def no_space(function):
    with pytest.raises(OSError, match="--shm-size") as caught:
        function()
    assert caught.value.errno == errno.ENOSPC
    return str(caught.value)


@pytest.mark.parametrize("size", [8 * MIB, 4 * MIB], ids=["larger", "equal"])
def test_a_cache_that_does_not_fit_is_refused_with_the_numbers(size):
    def create():
        return race(4, lambda _: no_space(lambda: Cache("app", size))), os.listdir("/dev/shm")

    messages, left = with_private_shm("4m", create)
    for message in messages:
        needed, free = map(int, re.findall(r"\((\d+) bytes\)", message))
        assert needed == size
        assert 3 * MIB < free < 4 * MIB
    assert left == []


def test_a_full_shm_is_refused_the_same_way():
    def create():
        fill_shm()
        return no_space(lambda: Cache("app", "1MB")), os.listdir("/dev/shm")

    message, left = with_private_shm("1m", create)
    assert "(0 bytes) free" in message and "removed" not in message
    assert left == ["filler"]


def test_space_that_goes_during_creation_is_refused_the_same_way():
    def create():
        on_creating(fill_shm)
        no_space(lambda: Cache("app", "1MB"))
        return os.listdir("/dev/shm")

    assert with_private_shm("2m", create) == ["filler"]


def test_the_default_cache_fits_docker_and_needs_no_more_room_later():
    def use():
        cache = Cache("app")
        fill_shm()
        for key in range(10_000):
            cache.set(key, bytes(8000))
        assert in_child(lambda: Cache("app").incr("count")) == 1
        return cache.stats().evictions

    assert with_private_shm("64m", use) > 0


def test_a_resize_needs_room_for_both_regions():
    def resize():
        cache = Cache("app", "4MB")
        cache["key"] = 1
        before = sorted(os.listdir("/dev/shm"))
        no_space(lambda: cache.resize("5MB", segments=4))
        assert sorted(os.listdir("/dev/shm")) == before
        cache.resize("3MB")
        return cache["key"], cache.size

    assert with_private_shm("8m", resize) == (1, 3 * MIB)


def test_a_removed_cache_is_made_again_where_only_one_fits():
    def remove():
        cache = Cache("app", "5MB")
        cache["key"] = 1
        shmcache.destroy("app")
        return cache.get("key"), cache.incr("count"), Cache.attach("app").size

    assert with_private_shm("8m", remove) == (None, 1, 5 * MIB)


def test_an_idle_process_keeps_the_old_region_until_its_next_call():
    def resize():
        cache, wake, called = Cache("app", "4MB"), Flag(), Flag()
        with Children() as children:
            children.start(lambda: (wake.wait(), cache.get("key"), called.set(), signal.pause()))
            cache.resize("1MB")
            assert "removed files that are still in use" in no_space(lambda: cache.resize("5MB"))
            wake.set()
            called.wait()
            cache.resize("5MB")
        return cache.size

    assert with_private_shm("8m", resize) == 5 * MIB


def test_containers_with_equal_pids_exclude_each_other():
    def count(_):
        cache = Cache("app", "1MB")
        cache.incr("ready")
        wait_until(lambda: cache["ready"] == 3)
        for _ in range(30_000):
            cache.incr("count")
        return os.getpid()

    def host():
        pids = race(3, lambda _: as_pid_one(count))
        cache = Cache.attach("app")
        return pids, cache["count"], cache.stats().recoveries, cache.check()

    assert with_private_shm("4m", host) == ([1, 1, 1], 90_000, 0, [])


def test_a_holder_with_our_own_pid_keeps_its_lock_until_it_dies():
    holder, timed_out = shared_numbers(1), Flag()

    def hold(pid):
        holder[0] = pid
        keep_writing(Cache("app"))

    def contend(_):
        with pytest.raises(LockTimeout, match="process 1 "):
            Cache("app", lock_timeout=0.05).set("key", 1)
        timed_out.set()
        return Cache("app", lock_timeout=60).incr("key")

    def host():
        cache = Cache("app", "1MB")
        with Children() as children:
            children.start(as_pid_one, hold)
            stop_in_lock(wait_until(lambda: holder[0]), cache)
            contender = children.start(as_pid_one, contend)
            wait_until(lambda: timed_out or contender.done())
            os.kill(holder[0], signal.SIGKILL)
            assert contender.result() == 1
        assert unseal("busy", cache["busy"]) in (0, 1)
        return cache.stats().recoveries, cache.check()

    assert with_private_shm("4m", host) == (1, [])


@pytest.mark.parametrize("open_cache", [Cache, Cache.attach], ids=["open", "attach"])
def test_a_cache_of_another_c_library_is_refused_by_name(name, open_cache):
    other = "musl" if LIBC == "glibc" else "glibc"
    in_child(lambda: Cache(name, "256KB").close())
    image = bytearray(region_path(name).read_bytes())
    layout.HEADER.write(image, "libc", other.encode())
    layout.HEADER.write(image, "checksum", layout.header_checksum(image))
    region_path(name).write_bytes(image)
    with pytest.raises(IncompatibleCache, match=f"made with 64-bit {other}.* uses 64-bit {LIBC}"):
        open_cache(name)
    assert region_path(name).read_bytes() == image


@pytest.mark.skipif(not HAS_SEMAPHORES, reason="only a cache in /dev/shm has semaphores")
def test_destroy_also_removes_the_semaphores_of_another_c_library(name):
    for prefix in ("sem.", ""):
        Path(f"/dev/shm/{prefix}shmcache.{name}+sem0").write_bytes(bytes(32))
    shmcache.destroy(name)
    assert list(Path("/dev/shm").glob(f"*{name}*")) == []
