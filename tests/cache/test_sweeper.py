"""The background sweeper that `sweep_interval` asks for."""

import gc
import subprocess
import sys
import threading
import time

import pytest
from accounting import HOUR, assert_sound
from processes import Children, Flag, in_child, wait_until

import shmcache
from shmcache import Cache

INTERVAL = 0.05

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning"),
    pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning"),
]


def wait_for_a_sweep(cache):
    """Leaves an entry to expire, and only watches the counter until something removes it."""
    expirations = cache.stats().expirations
    cache.set("brief", 1, 0.001)
    wait_until(lambda: cache.stats().expirations > expirations, 20)


def start_sweeping_worker(children, name):
    is_open = Flag()

    def work():
        with Cache.attach(name, sweep_interval=INTERVAL):
            is_open.set()
            time.sleep(HOUR)

    child = children.start(work)
    is_open.wait()
    return child


def test_it_removes_expired_entries_that_nobody_asks_for(new_cache):
    cache = new_cache(segments=4, sweep_interval=INTERVAL)
    cache.set_many(dict.fromkeys(range(1000)), 0.01)
    cache.set("timed", 1, HOUR)
    cache["lasting"] = 1
    wait_until(lambda: len(cache) == 2)
    assert sorted(cache) == ["lasting", "timed"]
    assert cache.stats().expirations == 1000
    assert_sound(cache)


def test_without_the_option_there_is_no_thread(new_cache):
    threads = set(threading.enumerate())
    new_cache().set("key", 1, HOUR)
    assert set(threading.enumerate()) <= threads


@pytest.mark.parametrize("ending", ["close", "destroy", "garbage"])
def test_it_stops_with_its_handle(name, ending):
    others = set(threading.enumerate())
    cache = Cache(name, "1MB", sweep_interval=HOUR if ending != "garbage" else INTERVAL)
    (thread,) = set(threading.enumerate()) - others
    if ending == "garbage":
        wait_for_a_sweep(cache)
        del cache
        gc.collect()
    else:
        getattr(cache, ending)()
    thread.join(20)
    assert not thread.is_alive()


def test_it_does_not_hold_up_or_disturb_an_exit(name):
    code = f"import shmcache; cache = shmcache.Cache({name!r}, '1MB', sweep_interval=0.001)"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, timeout=60)
    assert (result.returncode, result.stderr) == (0, b"")


def test_it_goes_on_in_a_forked_child(new_cache):
    cache = new_cache(sweep_interval=INTERVAL)
    parent_has_closed = Flag()

    def work():
        parent_has_closed.wait()
        wait_for_a_sweep(cache)
        wait_for_a_sweep(cache)

    with Children() as children:
        child = children.start(work)
        cache.close()
        parent_has_closed.set()
        child.result()


def test_a_closed_handle_starts_no_thread_after_a_fork(new_cache):
    before = in_child(threading.active_count)
    new_cache(sweep_interval=INTERVAL).close()
    assert in_child(threading.active_count) <= before


def test_many_workers_make_one_sweep_per_interval(cache):
    with Children() as children:
        for _ in range(6):
            start_sweeping_worker(children, cache.name)
        started = time.monotonic()
        for _ in range(12):
            wait_for_a_sweep(cache)
        assert time.monotonic() - started > 9 * INTERVAL


def test_another_worker_takes_over_from_a_killed_one(cache):
    with Children() as children:
        first = start_sweeping_worker(children, cache.name)
        wait_for_a_sweep(cache)
        start_sweeping_worker(children, cache.name)
        first.kill()
        wait_for_a_sweep(cache)
    assert len(cache) == 0


def test_a_long_interval_elsewhere_does_not_delay_a_short_one(new_cache):
    cache = new_cache(sweep_interval=HOUR)
    with Cache.attach(cache.name, sweep_interval=INTERVAL):
        wait_for_a_sweep(cache)
    assert len(cache) == 0


def test_it_follows_a_resize(cache):
    with Cache.attach(cache.name, sweep_interval=INTERVAL):
        cache.resize("2MB")
        wait_for_a_sweep(cache)
    assert len(cache) == 0


def test_it_never_brings_back_a_destroyed_cache_but_sweeps_the_next_one(new_cache):
    cache = new_cache(sweep_interval=0.005)
    wait_for_a_sweep(cache)
    shmcache.destroy(cache.name)
    time.sleep(0.1)
    assert cache.name not in shmcache.list_caches()
    with Cache.create(cache.name, "1MB") as successor:
        wait_for_a_sweep(successor)
