"""freezegun and time-machine: deadlines follow them once isolated, and waits never do."""

import asyncio
import contextlib
import datetime
import functools
import sys
import threading
from unittest import mock

import pytest
from processes import in_child, wait_until

from shmcache import Cache
from shmcache.testing import isolate

freezegun = pytest.importorskip("freezegun")
time_machine = pytest.importorskip("time_machine")

EPOCH, PAST, FUTURE = 0, 10**9, 4 * 10**9


@contextlib.contextmanager
def frozen(start, tick=False):
    # Its search through every imported module takes longer than all these tests.
    others = {name.partition(".")[0] for name in list(sys.modules)}
    ignore = [name + "." for name in others - {"shmcache"}]
    moment = datetime.datetime.fromtimestamp(start, datetime.UTC)
    with freezegun.freeze_time(moment, tick=tick, ignore=ignore) as clock:
        yield clock.tick


@contextlib.contextmanager
def travelling(start, tick=False):
    with time_machine.travel(start, tick=tick) as clock:
        yield clock.shift


@contextlib.contextmanager
def patched(start):
    now = [start]
    with mock.patch("time.time", lambda: now[0]):
        yield lambda seconds: now.append(now.pop() + seconds)


both = pytest.mark.parametrize("mocked", [frozen, travelling])


def isolated(test):
    @functools.wraps(test)
    def run(**fixtures):
        in_child(lambda: (isolate(), test(**fixtures)))

    return run


@pytest.mark.parametrize(
    ("mocked", "start"), [(frozen, PAST), (travelling, FUTURE), (patched, EPOCH)]
)
@isolated
def test_deadlines_follow_to_the_millisecond(cache, mocked, start):
    with mocked(start) as move:
        cache.set("key", ["value"], ttl=60)
        cache.incr("count", ttl=60)
        cache.set("touched", 1, ttl=1)
        cache.touch("touched", 61)
        cache.set("lasting", 1)
        assert cache.get_entry("key").expires_at == start + 60
        move(59.999)
        assert cache.ttl("key") == 0.001 and cache.incr("count") == 2
        assert cache["key"] == cache.get("key", copy=False) == ["value"]
        move(0.001)
        assert sorted(cache) == ["lasting", "touched"]
        assert cache.get("key", copy=False) is None and cache.get("key") is None
        assert cache.incr("count") == 1
        move(1)
        assert cache.purge_expired() == 1


@both
@isolated
def test_time_may_go_back_and_come_home(cache, mocked):
    cache.set("before", 1, ttl=60)
    with mocked(FUTURE) as move:
        cache.set("future", 1, ttl=60)
        move(-100)
        assert cache.ttl("future") == 160
    cache.resize("2MB")
    with mocked(PAST):
        cache.set("past", 1, ttl=60)
        assert sorted(cache) == ["before", "future", "past"]
    assert sorted(cache) == ["before", "future"]


@both
@isolated
def test_a_ticking_clock_ends_an_entry(cache, mocked):
    with mocked(PAST, tick=True):
        cache.set("key", 1, ttl=0.02)
        wait_until(lambda: "key" not in cache)


@pytest.mark.parametrize(("mocked", "start"), [(frozen, PAST), (travelling, FUTURE)])
@isolated
def test_a_result_goes_stale_and_its_refresh_keeps_the_same_time(cache, mocked, start):
    calls = []

    @cache.memoize(ttl=300, stale_ttl=300)
    def count():
        calls.append(1)
        return len(calls)

    with mocked(start) as move:
        assert [count(), count()] == [1, 1]
        move(299)
        assert count() == 1 and threading.active_count() == 1
        move(1)
        assert count() == 1
        wait_until(lambda: threading.active_count() == 1)
        assert count() == 2 and [cache.ttl(key) for key in cache] == [600]
        move(600)
        assert count() == 3


@isolated
def test_threads_and_forked_children_keep_the_same_time(cache):
    with frozen(PAST):
        cache.set("key", 1, ttl=60)
        thread = threading.Thread(target=cache.purge_expired)
        thread.start()
        thread.join()
        assert cache.ttl("key") == in_child(cache.ttl, "key") == 60


@isolated
def test_a_snapshot_is_judged_by_the_mocked_time(cache, tmp_path):
    with travelling(PAST) as move:
        cache.set_many({"a": 1}, ttl=10)
        cache.set_many({"b": 1}, ttl=20)
        assert cache.save(tmp_path / "file") == 2
        cache.clear()
        move(10)
        assert cache.load(tmp_path / "file") == 1 and cache.ttl("b") == 10


def test_a_child_that_only_inherits_isolation_follows_too(run_project):
    child = """
        import shmcache, time
        cache = shmcache.Cache(NAME, "1MB")
        cache.set("key", 1, ttl=60)
        time.time = lambda: 4e9
        print(cache.get("key"))
    """
    parent = "import subprocess, sys, shmcache.testing as t; t.isolate(); "
    parent += "subprocess.run([sys.executable, 'child.py'])"
    assert run_project({"child.py": child}, "-c", parent) == "None\n"


@isolated
def test_rate_limits_and_djangos_expire_at_follow(name):
    limits = pytest.importorskip("limits")
    pytest.importorskip("django")
    from shmcache.integrations.django import ShmCache
    from shmcache.integrations.limits import ShmStorage

    storage, limit = ShmStorage("shm://limits?size=1MB"), limits.parse("1/minute")
    backend = ShmCache(name, {"OPTIONS": {"size": "1MB"}})
    with travelling(PAST) as move:
        backend.set("key", 1, None)
        assert backend.expire_at("key", PAST + 30) and backend.ttl("key") == 30
        for strategy in limits.strategies.STRATEGIES.values():
            hit = functools.partial(strategy(storage).hit, limit)
            assert [hit(), hit()] == [True, False]
            move(120)
            assert hit()
        assert backend.get("key") is None


def test_without_isolation_nothing_follows(cache):
    calls = []
    memoized = cache.memoize(ttl=300, stale_ttl=300, name="f")(lambda: calls.append(1))

    def test():
        cache.set("key", 1, ttl=600)
        with travelling(FUTURE):
            assert 300 < cache.ttl("key") <= 600
            for _ in range(2):
                memoized()
                assert threading.active_count() == 1
        assert calls == [1]

    in_child(test)


@isolated
def test_waits_end_under_a_frozen_clock(cache):
    loading, finish = threading.Event(), threading.Event()

    async def mine():
        return "mine"

    async def enter(lock):
        async with lock:
            return True

    async def contend(held):
        waiter = asyncio.create_task(enter(cache.lock("job")))
        await asyncio.sleep(0)
        held.release()
        return await waiter

    def slow():
        loading.set()
        finish.wait()

    threading.Thread(target=cache.get_or_load, args=("key", slow), daemon=True).start()
    loading.wait()
    with frozen(PAST):
        held = cache.lock("job")
        held.acquire()
        assert not cache.lock("job").acquire(timeout=0.01)
        assert asyncio.run(contend(held))
        assert cache.get_or_load("key", lambda: "mine", max_wait=0.01) == "mine"
        del cache["key"]
        assert asyncio.run(cache.aget_or_load("key", mine, max_wait=0.01)) == "mine"
    finish.set()


@both
def test_a_tiered_cache_keeps_listening(new_host, redis_server, mocked):
    from redis_support import read_locally

    def test():
        isolate()
        with mocked(PAST):
            ours, theirs = (new_host(Cache(name, "1MB")) for name in "ab")
            for value in range(2):
                theirs.set("key", value, ttl=600)
                read_locally(redis_server, ours, "key", value)
            with ours.lock("job"):
                assert not theirs.lock("job").acquire(timeout=0.01)

    in_child(test)


def test_freezeguns_dates_are_the_real_ones_as_values_keys_and_arguments(cache):
    calls = []
    memoized = cache.memoize(name="f")(lambda *args: calls.append(args))

    def dates():
        moment = datetime.datetime(2001, 9, 9, 1, 46, 40)
        return [datetime.date(2001, 9, 9), moment, moment.replace(tzinfo=datetime.UTC)]

    def test():
        memoized(*dates())
        with frozen(PAST):
            now = datetime.datetime.now
            fakes = [datetime.date.today(), now(), now(datetime.UTC)]
            assert [type(fake).__module__ for fake in fakes] == ["freezegun.api"] * 3
            memoized(*fakes)
            for fake in fakes:
                cache[fake], cache["at", fake] = fake, {"at": [fake]}
        assert len(calls) == 1

    in_child(test)
    for real in dates():
        assert repr((cache[real], cache["at", real])) == repr((real, {"at": [real]}))


def test_the_package_may_be_first_imported_under_freezegun(run_project):
    program = """
        import datetime, freezegun, msgpack
        with freezegun.freeze_time("2030-05-01"):
            import shmcache.testing
            shmcache.testing.isolate()
            cache = shmcache.Cache(NAME, "1MB")
            same = cache.memoize(lambda value: value)
            same(datetime.date.today())
        print(repr(same(datetime.date(2030, 5, 1))), cache.stats().hits)
    """
    assert run_project({"main.py": program}, "main.py") == "datetime.date(2030, 5, 1) 1\n"
