"""Puts real processes where deployments do: stopped in a lock, another user, a container."""

import ctypes
import functools
import itertools
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from cache_files import DIRECTORY
from processes import Children, in_child, sealed, wait_until

from shmcache import _native, layout

# Numbers that need no account.
ALICE, BOB, TEAM = 61001, 61002, 61003

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can become another user")
needs_waitid = pytest.mark.skipif(
    not hasattr(os, "waitid"), reason="on macOS, Python has os.waitid only from 3.13"
)

_libc = ctypes.CDLL(None, use_errno=True)
_CLONE_NEWNS, _CLONE_NEWPID = 0x20000, 0x20000000
_MS_REC, _MS_PRIVATE = 0x4000, 0x40000
_PR_SET_PDEATHSIG = 1


def region_path(name):
    return DIRECTORY / f"shmcache.{name}"


def state_of(pid):
    """The kernel's letter: T for stopped, Z for a zombie."""
    if sys.platform != "linux":
        return subprocess.check_output(["ps", "-o", "state=", "-p", str(pid)], text=True)[0]
    return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0]


def locked_segments(cache):
    region = cache._current()
    offsets = map(region.geometry.segment_offset, range(region.geometry.segments))
    locks = [layout.CONTROL.read(region.memory.view, "lock", offset) for offset in offsets]
    return [index for index, owner in enumerate(locks) if owner]


def waiters(cache, segment=0):
    """How often a process has gone to sleep on a lock since it was last released."""
    region = cache._current()
    offset = region.geometry.segment_offset(segment)
    return layout.CONTROL.read(region.memory.view, "waiters", offset)


def keep_writing(cache, stop=False):
    """Overwrites the key "busy", which keeps its segment locked for much of the time."""
    for value in itertools.cycle([sealed("busy", serial, 30_000) for serial in range(2)]):
        cache.set("busy", value)
        if stop:
            return


def stop_in_lock(pid, cache):
    """Stops a process that runs `keep_writing`, at a moment when it holds the lock."""

    def caught():
        os.kill(pid, signal.SIGSTOP)
        wait_until(lambda: state_of(pid) == "T")
        if locked_segments(cache):
            return True
        os.kill(pid, signal.SIGCONT)

    wait_until(lambda: "busy" in cache)
    wait_until(caught)


def become(uid, groups=()):
    """For good, so only in a child. What it needs must be imported already."""
    os.setgroups(groups)
    os.setgid(uid)
    os.setuid(uid)


def as_user(uid, function, groups=()):
    """What `function()` returns in a process of that user."""

    def run():
        become(uid, groups)
        return function()

    return in_child(run)


def _check(result):
    if result:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def mount(source, target, kind, flags=0, options=""):
    """Only inside `with_private_mounts`."""
    paths = map(os.fsencode, (source, target, kind))
    _check(_libc.mount(*paths, ctypes.c_ulong(flags), options.encode()))


def _unshare_mounts():
    _check(_libc.unshare(_CLONE_NEWNS))
    # Otherwise the next mount would show outside too.
    mount("none", "/", "", _MS_REC | _MS_PRIVATE)


@functools.cache
def _why_no_namespaces():
    def attempt():
        try:
            _unshare_mounts()
            mount("shm", "/dev/shm", "tmpfs")
            _check(_libc.unshare(_CLONE_NEWPID))
        except OSError as error:
            return error.strerror

    return in_child(attempt) if sys.platform == "linux" else "only Linux has namespaces"


def with_private_mounts(function):
    """What `function()` returns in a process whose mounts no other sees."""
    if reason := _why_no_namespaces():
        pytest.skip(f"this system does not let us unshare mounts and pids: {reason}")

    def run():
        _unshare_mounts()
        return function()

    return in_child(run)


def with_private_shm(size, function):
    """Likewise, where caches go to an empty /dev/shm of that size."""

    def run():
        mount("shm", "/dev/shm", "tmpfs", options=f"size={size},mode=1777")
        os.environ["SHMCACHE_DIR"] = "/dev/shm"
        return function()

    return with_private_mounts(run)


def as_pid_one(function):
    """Runs `function(pid)` in a new pid namespace; `pid` is what others call it. For a child."""

    def init():
        _check(_libc.prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL)))
        assert os.getpid() == 1
        return function(int(os.readlink("/proc/self")))

    _check(_libc.unshare(_CLONE_NEWPID))
    with Children() as children:
        return children.start(init).result()


def on_creating(action, *, after=False):
    """Runs `action` once, just before or after this thread next makes a region's file."""

    def watch(frame, event, function):
        if function is _native.create_file and event == ("c_return" if after else "c_call"):
            sys.setprofile(None)
            action()

    sys.setprofile(watch)
