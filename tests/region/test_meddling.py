"""A process that closes its descriptors, reads the lock file or stops harms nobody."""

import contextlib
import fcntl
import os
import signal
import subprocess
import sys
import threading
import time

import pytest
from cli_support import child_environment
from crashing import victim
from meddling import OwnFiles, close_descriptors, read_lock_file, resize_until_committed
from processes import Children, Flag, in_child, sealed, wait_until
from situations import ALICE, become, needs_root, needs_waitid, region_path, state_of, stop_in_lock

import shmcache
from shmcache import Cache, LockTimeout, layout
from shmcache._native import LINUX_CALLS

pytestmark = needs_waitid

ENTRIES = {key: key for key in range(100)}

each_meddling = pytest.mark.parametrize(
    "meddle",
    [lambda name: close_descriptors(), read_lock_file],
    ids=["closes its descriptors", "reads the lock file"],
)


def assert_holds_its_lock_until_killed(cache, start, meddle):
    """A child runs `start`, and then meddles between its writes."""

    def write():
        start()
        value = sealed("busy", 1, 30_000)
        while True:
            meddle(cache.name)
            for _ in range(200):
                cache.set("busy", value)

    with Children() as children:
        writer = children.start(write)
        stop_in_lock(writer.pid, cache)
        with pytest.raises(LockTimeout, match=str(writer.pid)):
            cache.set("other", 1)
        assert cache.stats().recoveries == 0
    cache.set("other", 1)
    assert (cache.stats().recoveries, cache.check()) == (1, [])


@each_meddling
@pytest.mark.parametrize("first", ["nothing", "a call", "its own handle"])
def test_a_meddling_writer_keeps_its_lock_until_it_dies(new_cache, meddle, first):
    cache, kept = new_cache(segments=1, lock_timeout=0.1), []
    start = {
        "nothing": lambda: None,
        "a call": lambda: cache.set("joined", 1),
        "its own handle": lambda: kept.append(Cache.attach(cache.name)),
    }[first]
    assert_holds_its_lock_until_killed(cache, start, meddle)


@needs_root
@pytest.mark.parametrize("owner", [None, ALICE], ids=["root's cache", "its own cache"])
def test_a_worker_that_drops_privileges_and_closes_descriptors_keeps_its_lock(new_cache, owner):
    cache = new_cache(segments=1, lock_timeout=0.1, owner=owner)

    def start():
        become(ALICE)
        if not owner:
            cache.set("joined", 1)  # Later it could not open the lock file.

    assert_holds_its_lock_until_killed(cache, start, lambda _: close_descriptors())


@needs_root
def test_a_worker_that_has_shut_itself_out_of_the_lock_file_is_refused(cache):
    def write():
        become(ALICE)
        close_descriptors()
        with pytest.raises(PermissionError, match="owner="):
            cache.set("key", 2)

    cache.set("key", 1)
    with victim(write) as killed:
        assert not killed
    assert (cache["key"], cache.check()) == (1, [])


@needs_root
def test_a_worker_that_cannot_ask_who_is_alive_is_told_the_remedy(new_cache):
    def shut_out():
        cache.set("joined", 1)
        become(ALICE)
        close_descriptors()
        with pytest.raises(PermissionError, match="owner="):
            cache.get_or_load("absent", int)
        region = cache._current()
        layout.CONTROL.write(region.memory.view, "lock", lock, region.geometry.segment_offset(0))
        with pytest.raises(shmcache.LockTimeout, match=r"may be dead.*owner="):
            cache.set("key", 1)

    cache = new_cache(segments=1, lock_timeout=0.01)
    lock = 1 << 32 | 1  # This process: the first generation of the first row.
    with victim(shut_out) as killed:
        assert not killed


@pytest.mark.parametrize("joined", [False, True], ids=["just forked", "after a call"])
def test_the_programs_own_descriptors_are_never_used_or_closed(cache, joined):
    def daemon():
        if joined:
            cache.set("joined", 1)
        close_descriptors()
        files = OwnFiles(64)
        for use in [
            lambda: cache.set("key", 1),
            lambda: cache.get_or_load("loaded", lambda: 1),
            lambda: cache.resize("2MB"),
            lambda: Cache.attach(cache.name).stats(),
            cache.destroy,
        ]:
            use()
            files.assert_untouched()

    with victim(daemon) as killed:
        assert not killed


def test_a_process_without_stdio_keeps_no_descriptor_below_three(name):
    def assert_stdio_is_closed():
        for fd in range(3):
            with pytest.raises(OSError, match="Bad file descriptor"):
                os.write(fd, b"a warning from some library\n")

    def run():
        os.closerange(0, 3)
        cache = Cache(name, "1MB")
        assert_stdio_is_closed()
        cache.get_or_load("key", lambda: assert_stdio_is_closed() or 1)
        cache.resize("2MB", progress=lambda *_: assert_stdio_is_closed())
        assert_stdio_is_closed()
        cache.close()
        with Cache.attach(name):
            assert_stdio_is_closed()

    in_child(run)
    with Cache.attach(name) as cache:
        assert (cache["key"], cache.check()) == (1, [])


@contextlib.contextmanager
def meddler_inside(action, meddle):
    """A child runs `action(pause)`. In `pause` it meddles, forks a child of its own, and waits.

    Yields a function that kills the child, and leaves it unreaped and its own child alive.
    """
    paused, over = Flag(), Flag()

    def pause():
        meddle()
        if not os.fork():
            paused.set()
            try:
                over.wait()
            finally:
                os._exit(0)
        over.wait()

    def kill():
        os.kill(child.pid, signal.SIGKILL)
        os.waitid(os.P_PID, child.pid, os.WEXITED | os.WNOWAIT)

    with Children() as children:
        child = children.start(action, pause)
        try:
            paused.wait()
            yield kill
        finally:
            over.set()


@each_meddling
def test_a_meddling_loader_keeps_its_lease_until_it_dies(cache, meddle):
    def load(pause):
        cache.get_or_load("key", pause)

    with meddler_inside(load, lambda: meddle(cache.name)) as kill:
        start = time.monotonic()
        cache.get_or_load("key", lambda: 1, max_wait=0.2)
        assert time.monotonic() - start >= 0.2, "it did not wait for the loader"
        del cache["key"]
        kill()
        start = time.monotonic()
        assert cache.get_or_load("key", lambda: 2, max_wait=20) == 2
        assert time.monotonic() - start < 20, "the lease outlived the loader"


def name_is_locked(name):
    """As any process of this format asks."""
    with open(f"{region_path(name)}+lock", "r+b") as file:
        try:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, layout.NAME_BYTE)
        except (BlockingIOError, PermissionError):
            return True
    return False


@pytest.mark.skipif(not LINUX_CALLS, reason="only a pinned lock outlasts its descriptors")
@each_meddling
def test_a_meddling_creator_keeps_the_name_until_it_dies(name, meddle):
    def create(pause):
        sys.setprofile(lambda *_: region_path(name).exists() and pause())
        Cache(name, "1MB")

    with meddler_inside(create, lambda: meddle(name)) as kill:
        assert name_is_locked(name)
        kill()
        assert not name_is_locked(name)
        assert in_child(lambda: Cache(name, "1MB").incr("count")) == 1


def test_a_child_forked_while_a_thread_holds_the_name_does_not_keep_it_later(name):
    """The child's first thread gets the identity of the one that the fork left behind."""
    inside, forked, created, resized, over = (Flag() for _ in range(5))

    def create():
        sys.setprofile(lambda *_: region_path(name).exists() and (inside.set(), forked.wait()))
        Cache(name, "1MB")

    def resize_in_a_thread():
        created.wait()
        thread = threading.Thread(target=lambda: (Cache(name).resize("2MB"), resized.set()))
        thread.start()
        over.wait()

    def run():
        creator = threading.Thread(target=create)
        creator.start()
        inside.wait()
        with Children() as children:
            children.start(resize_in_a_thread)
            forked.set()
            creator.join()
            created.set()
            resized.wait()
            return name_is_locked(name)

    assert not in_child(run)


@pytest.mark.parametrize("attached", [True, False], ids=["old handle", "new handle"])
def test_reads_go_on_while_a_resizer_is_stopped_between_commit_and_rename(name, attached):
    """It stops at its first call after the commit, next time at its second, and so on."""

    def resize(cache, calls, stopping):
        def count():
            nonlocal calls
            calls -= 1
            if calls == -1:
                stopping.set()
                os.kill(os.getpid(), signal.SIGSTOP)

        resize_until_committed(cache, "2MB", count)

    def read(cache):
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(20)
        return dict((cache if attached else Cache.attach(name)).items())

    def trial(calls):
        with Cache(name, "1MB", policy="noeviction") as cache, Children() as children:
            cache.update(ENTRIES)
            stopping = Flag()
            resizer = children.start(resize, cache, calls, stopping)
            wait_until(lambda: stopping or resizer.done())
            if stopping:
                wait_until(lambda: state_of(resizer.pid) == "T")
                assert in_child(read, cache) == ENTRIES
                os.kill(resizer.pid, signal.SIGCONT)
            resizer.result()
            assert (dict(cache.items()), cache.size) == (ENTRIES, 2 << 20)
        shmcache.destroy(name)
        return bool(stopping)

    calls = 0
    while trial(calls):
        calls += 1 + calls // 3
    assert calls > 0


FOLLOWERS = """
import os, sys, threading
from meddling import Interpreter

READ = f'''
import shmcache, time
cache = shmcache.Cache({sys.argv[1]!r})
cache.incr("readers")
while "stop" not in cache:
    assert cache.get(1) == 1
    time.sleep(0.0001)
'''
threading.excepthook = lambda event: (print(event.exc_value, flush=True), os._exit(1))
threads = [threading.Thread(target=lambda: Interpreter().run(READ)) for _ in range(2)]
for thread in threads:
    thread.start()
for thread in threads:
    thread.join()
os._exit(0)
"""


def test_two_interpreters_of_one_process_follow_resizes(new_cache):
    cache = new_cache(policy="noeviction")
    cache.update(ENTRIES)
    command = [sys.executable, "-c", FOLLOWERS, cache.name]
    with subprocess.Popen(command, env=child_environment()) as readers:
        try:
            wait_until(lambda: cache.get("readers") == 2 or readers.poll() is not None)
            for number in range(100):
                cache.resize("2MB" if number % 2 else "1MB")
            assert cache.get_many(ENTRIES) == ENTRIES
            cache.set("stop", True)
            assert readers.wait(60) == 0
        finally:
            readers.kill()
