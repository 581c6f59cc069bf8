"""A lock's holder dies or stops, a waiter is signalled, and a caller's code calls the cache."""

import gc
import itertools
import json
import os
import signal
import sys
import threading
from types import SimpleNamespace

import pytest
from processes import Children, Flag, in_child, unseal, wait_until
from situations import keep_writing, locked_segments, needs_waitid, state_of, stop_in_lock, waiters

import shmcache
from shmcache import Cache, LockTimeout
from shmcache._region import names as _names

# One call that waits in C, and those that wait in Python.
WAITS = {
    "set": lambda cache: cache.set("other", 1),
    "incr": lambda cache: cache.incr("count"),
    "delete": lambda cache: cache.delete("busy"),
    "clear": lambda cache: cache.clear(),
    "check": lambda cache: cache.check(),
    "resize": lambda cache: cache.resize("2MB"),
}
each_wait = pytest.mark.parametrize("call", WAITS.values(), ids=WAITS)


@pytest.fixture
def children():
    with Children() as children:
        yield children


def stopped_holder(children, cache, stop=False):
    holder = children.start(keep_writing, cache, stop)
    stop_in_lock(holder.pid, cache)
    return holder


@each_wait
@needs_waitid
def test_an_unreaped_holder_loses_the_lock_without_any_wait(cache, children, call):
    holder = stopped_holder(children, cache)
    os.kill(holder.pid, signal.SIGKILL)
    os.waitid(os.P_PID, holder.pid, os.WEXITED | os.WNOWAIT)
    with Cache.attach(cache.name, lock_timeout=0) as impatient:
        call(impatient)
    assert state_of(holder.pid) == "Z"
    assert (cache.stats().recoveries, cache.check()) == (1, [])


def test_those_already_waiting_go_on_when_the_holder_is_killed(cache, children):
    holder = stopped_holder(children, cache)
    others = [children.start(cache.incr, "count") for _ in range(4)]
    wait_until(lambda: cache.stats().processes == 6 and waiters(cache) > 8)
    os.kill(holder.pid, signal.SIGKILL)
    assert sorted(other.result() for other in others) == [1, 2, 3, 4]
    assert unseal("busy", cache["busy"]) in (0, 1)
    assert (cache.stats().recoveries, cache.check()) == (1, [])


def test_a_child_that_outlives_the_holder_does_not_keep_its_lock(cache, children):
    leave, left = Flag(), Flag()

    def fork_then_write():
        cache.set("joined", True)
        if not os.fork():
            try:
                leave.wait()
                left.set()
            finally:
                os._exit(0)
        keep_writing(cache)

    holder = children.start(fork_then_write)
    try:
        stop_in_lock(holder.pid, cache)
        os.kill(holder.pid, signal.SIGKILL)
        cache.set("other", 1)
    finally:
        leave.set()
    left.wait()
    assert cache.stats().recoveries == 1


def test_a_stopped_holder_blocks_only_writes_to_its_segment(new_cache, children):
    cache, stop = new_cache("2MB", segments=4, lock_timeout=0.005), Flag()
    entries = {key: str(key) for key in range(60)}
    cache.update(entries)
    holder = stopped_holder(children, cache, stop)
    (segment,) = locked_segments(cache)

    assert cache.get_many(entries) == entries
    assert cache.get("absent") is None
    refused = 0
    for key in entries:
        try:
            cache.set(key, "new")
            entries[key] = "new"
        except LockTimeout as error:
            assert f"process {holder.pid} " in str(error)
            refused += 1
    assert locked_segments(cache) == [segment]

    stop.set()
    os.kill(holder.pid, signal.SIGCONT)
    holder.result()
    assert refused == cache.segment_stats()[segment].entries - 1 > 0
    assert cache.get_many(entries) == entries
    assert unseal("busy", cache["busy"]) in (0, 1)
    assert (cache.stats().recoveries, cache.check()) == (0, [])


@each_wait
def test_every_wait_times_out_naming_the_holder(new_cache, children, call):
    cache = new_cache(lock_timeout=0.02)
    holder = stopped_holder(children, cache)
    with pytest.raises(LockTimeout, match=f"process {holder.pid} "):
        call(cache)
    assert cache.size == 1 << 20


def test_a_stopped_holder_does_not_block_attaching_or_destroying(cache, children):
    stopped_holder(children, cache)
    assert in_child(lambda: Cache.attach(cache.name).stats().entries) == 1
    assert shmcache.destroy(cache.name)
    assert cache.incr("count") == 1


@each_wait
@pytest.mark.parametrize(
    ("handler", "exception"),
    [(signal.default_int_handler, KeyboardInterrupt), (lambda *_: sys.exit(3), SystemExit)],
    ids=["interrupt", "exit"],
)
def test_a_signal_ends_a_wait_with_its_own_exception(new_cache, children, call, handler, exception):
    cache = new_cache(lock_timeout=3600)
    holder = stopped_holder(children, cache)

    def wait():
        signal.signal(signal.SIGINT, handler)
        with pytest.raises(exception):
            call(cache)

    waiter = children.start(wait)
    wait_until(lambda: waiters(cache))
    os.kill(waiter.pid, signal.SIGINT)
    waiter.result()
    holder.kill()
    assert cache.check() == []


def test_a_handler_and_other_threads_use_the_cache_during_a_wait(new_cache, children):
    cache, handled, read = new_cache(lock_timeout=3600), Flag(), Flag()
    cache["old"] = 1
    holder = stopped_holder(children, cache)

    def reader():
        wait_until(lambda: waiters(cache) and cache["old"])
        read.set()

    def handler(*_):
        handled.set()
        cache.incr("count")

    def wait():
        signal.signal(signal.SIGUSR1, handler)
        threading.Thread(target=reader).start()
        return cache.incr("count")

    waiter = children.start(wait)
    read.wait()
    os.kill(waiter.pid, signal.SIGUSR1)
    handled.wait()
    holder.kill()
    assert waiter.result() == 2


def test_callbacks_may_write_to_the_segment_they_are_called_for(new_cache):
    cache = new_cache(segments=1, lock_timeout=0)

    def counted(function):
        return lambda *args: (cache.incr("calls"), function(*args))[1]

    serializer = SimpleNamespace(dumps=counted(json.dumps), loads=counted(json.loads))
    with Cache.attach(cache.name, serializer=serializer, lock_timeout=0) as custom:
        custom.set("key", [1])
        assert custom.swap("key", [2]) == [1]
        assert custom.get_or_set("key", [3]) == [2]
        assert custom.transform("key", counted(lambda old: [*old, 4])) == [2, 4]
        assert custom.get_or_load("loaded", counted(lambda: [5])) == [5]
        assert custom.pop("key") == [2, 4]
    assert cache["calls"] >= 11
    before = cache["calls"]
    cache.resize("2MB", progress=counted(lambda done, total: None))
    assert cache["calls"] > before
    assert cache.check() == []


def test_finalizers_may_use_the_cache_whenever_the_collector_runs(new_cache):
    cache = new_cache(segments=1, lock_timeout=0)

    class Garbage:
        def __init__(self):
            self.cycle = self

        def __del__(self):
            cache.incr("finalized")

    def churn():
        gc.freeze()
        gc.set_threshold(1, 1, 1)
        for index in range(300):
            Garbage()
            cache.swap(index % 20, [{"a": (index,)}, {index}])
            Garbage()
            list(cache.items())
        gc.collect()

    in_child(churn)
    assert (cache["finalized"], cache.check()) == (600, [])


def test_a_timer_handler_may_use_the_cache_during_any_call(new_cache):
    cache = new_cache(segments=1, lock_timeout=0)

    def work():
        handled = []

        def handler(*_):
            handled.append(cache.incr("handled"))
            signal.setitimer(signal.ITIMER_REAL, 0.0003)

        signal.signal(signal.SIGALRM, handler)
        handler()
        for rounds in itertools.count(1):
            cache.transform("rounds", lambda old: old + 1, 0)
            cache.update({key: [key] for key in range(20)})
            cache.resize(f"{1 + rounds % 2}MB")
            if len(handled) > 300:
                signal.signal(signal.SIGALRM, signal.SIG_IGN)
                return rounds, len(handled)

    assert in_child(work) == (cache["rounds"], cache["handled"])
    assert cache.check() == []


@pytest.mark.slow
def test_a_handler_may_open_the_cache_at_any_line_of_its_creation(name):
    def create_interrupted(line):
        lines, inner = itertools.count(), []

        def trace(frame, event, _):
            if frame.f_globals.get("__name__") not in traced:
                return None
            if event == "line" and next(lines) == line:
                inner.append(Cache(name, "256KB"))
                inner[0].incr("count")
            return trace

        sys.settrace(trace)
        outer = Cache(name, "256KB")
        sys.settrace(None)
        if inner:
            assert (outer.incr("count"), inner[0].incr("count")) == (2, 3), f"at line {line}"
        outer.destroy()
        return inner

    def at_every_line():
        _names._NAME_TIMEOUT = 0
        return next(line for line in itertools.count() if not create_interrupted(line))

    traced = {f"shmcache._region.{module}" for module in ("names", "files", "region")}
    assert in_child(at_every_line) > 100
