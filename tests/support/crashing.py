"""What the crash drivers share. They run as small processes of their own, on the build with crash
points, so that a fork for each point is cheap."""

import contextlib
import itertools
import os
import signal
import subprocess
import sys
import traceback
from collections import Counter

import builds

import shmcache

PACKAGE = os.path.dirname(shmcache.__file__) + os.sep
HOUR = 3600
# The process table takes most of the smallest region, which leaves 14 KiB for the segments.
TINY = {"size": "256KB", "max_processes": 3800, "hash_seed": 1}


def traced(action, on_step):
    """Runs `action`, calling `on_step((file, line, visit), frame)` until that returns true."""
    visits = Counter()

    def trace(frame, event, argument):
        if not frame.f_code.co_filename.startswith(PACKAGE):
            return None
        if event == "line":
            place = frame.f_code.co_filename, frame.f_lineno
            visits[place] += 1
            if on_step((*place, visits[place]), frame):
                sys.settrace(None)
        return trace

    sys.settrace(trace)
    try:
        action()
    finally:
        sys.settrace(None)


def drive(directory, *arguments):
    """Runs a driver on the build in `directory`."""
    command = [sys.executable, "-m", *arguments]
    return subprocess.run(
        command, env=builds.environment(directory), capture_output=True, text=True
    )


@contextlib.contextmanager
def victim(action):
    """Runs `action` in a child, which then stays a zombie. Yields whether SIGKILL ended it."""
    if not (pid := os.fork()):
        try:
            action()
            os._exit(0)
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(1)
    try:
        end = os.waitid(os.P_PID, pid, os.WEXITED | os.WNOWAIT)
        killed = (end.si_code, end.si_status) == (os.CLD_KILLED, signal.SIGKILL)
        assert killed or (end.si_code, end.si_status) == (os.CLD_EXITED, 0), end
        yield killed
    finally:
        os.waitpid(pid, 0)


def at_point(point, action, cache=None):
    """`action`, dying at that crash point. Joining `cache` is not counted."""

    def run():
        if cache:
            cache._current()  # Not len(), which repairs.
        builds.arm(point)
        action()

    return run


def each_point(trial):
    """Calls `trial(point)` until it says that its victim lived. Returns the number of kills."""
    for point in itertools.count(1):
        with noting(f"at crash point {point}"):
            if not trial(point):
                return point - 1


@contextlib.contextmanager
def noting(note):
    try:
        yield
    except Exception as error:
        error.add_note(note)
        raise


def contents(cache):
    """Each key's value, and its time to live in hours. Takes no lock, so it repairs nothing."""
    return {key: (value, _hours(cache.ttl(key))) for key, value in cache.items()}


def _hours(seconds):
    return seconds and round(seconds / HOUR)


def filler(key, size):
    return (f"<{key}:{size}>".encode() * size)[:size]


def assert_clean(cache):
    problems = cache.check()
    assert not problems, problems


def assert_still_works(cache):
    """Rewrites each entry until a tiny ring has gone round, over whatever a victim left in it."""
    entries = list(cache.items()) or [("again", b"x" * 100)]
    for key, value in itertools.islice(itertools.cycle(entries), 200):
        cache.set(key, value)
        assert cache.peek(key) == value, key
    assert_clean(cache)
