"""Driver: `crash_lifetime NAME CASE` dies at each step of a create, a resize or a destroy.

The steps are the engine's crash points, each line of the package when it first runs, and any later
line before which the cache's files have changed. Prints the number of kills.
"""

import contextlib
import os
import signal
import sys
import zlib
from functools import partial

import crashing
from cache_files import DIRECTORY, file_count
from crashing import HOUR, assert_clean, at_point, contents, each_point, filler, traced, victim
from processes import in_child

import shmcache
from shmcache import Cache

OPTIONS = {"size": "256KB", "segments": 2, "max_entries": 16, "policy": "noeviction"}
ENTRIES = {key: (filler(key, 150 * key), key % 2 or None) for key in range(4)}
KIB = 1024


def files_of(name):
    return sorted(entry for entry in os.listdir(DIRECTORY) if name in entry)


def state_of(name):
    state = []
    for file in files_of(name):
        path = DIRECTORY / file
        status = path.stat()
        checksum = zlib.crc32(path.read_bytes())
        state.append((file, status.st_ino, status.st_size, status.st_mode, checksum))
    return state


def list_steps(case):
    """Each step, with whether the files changed just before it."""
    steps, states = [], [state_of(case.name)]

    def note(step, _frame):
        states.append(state_of(case.name))
        changed = states.pop(0) != states[0]
        if changed or step[2] == 1:
            steps.append((step, changed))

    traced(case.act, note)
    return steps


def at_step(fatal, action):
    def on_line(step, _frame):
        if step == fatal:
            os.kill(os.getpid(), signal.SIGKILL)

    return partial(traced, action, on_line)


class Case:
    """`attached` says whether a handle lives through the kill, or the next comer is a new one."""

    def __init__(self, name):
        self.name, self.cache = name, None

    def prepare(self, attached):
        self.cache = Cache(self.name, **OPTIONS, hash_seed=1)
        for key, (value, hours) in ENTRIES.items():
            self.cache.set(key, value, hours and hours * HOUR)
        if not attached:
            self.cache = None

    def assert_one_cache(self):
        """This process and another one share a sound cache, with no file to spare."""
        cache = self.cache or Cache(self.name, **OPTIONS)
        cache.set("mine", 1)
        with victim(lambda: Cache.attach(self.name).incr("mine")):
            assert cache["mine"] == 2
        assert_clean(cache)
        files = files_of(self.name)
        assert len(files) == file_count(cache), files

    def finish(self):
        self.cache = None
        shmcache.destroy(self.name)
        assert not files_of(self.name), files_of(self.name)


class Create(Case):
    def prepare(self, attached):
        self.attach_first = attached

    def act(self):
        Cache(self.name, **OPTIONS, hash_seed=1)

    def verify(self):
        if self.attach_first:
            with contextlib.suppress(shmcache.CacheNotFound):
                self.cache = Cache.attach(self.name)
        self.cache = self.cache or Cache(self.name, **OPTIONS)
        assert (self.cache.size, contents(self.cache)) == (256 * KIB, {})
        self.assert_one_cache()


class Resize(Case):
    def act(self):
        self.handle.resize("288KB", segments=1)

    def prepare(self, attached):
        super().prepare(attached=True)
        self.handle, self.attached = self.cache, attached

    def verify(self):
        self.handle = None
        if not self.attached:
            self.cache = None
            self.cache = Cache.attach(self.name)
        cache = self.cache
        assert contents(cache) == ENTRIES
        assert (cache.size, cache.segments) in [(256 * KIB, 2), (288 * KIB, 1)]
        self.assert_one_cache()
        assert cache.stats().sets == len(ENTRIES) + 2, cache.stats()
        cache.resize("320KB")
        assert (cache.size, contents(cache)) == (320 * KIB, {**ENTRIES, "mine": (2, None)})


class Destroy(Case):
    def act(self):
        shmcache.destroy(self.name)

    def verify(self):
        self.cache = self.cache or Cache(self.name, **OPTIONS)
        assert contents(self.cache) in [ENTRIES, {}]
        self.assert_one_cache()


def main(name, kind):
    case = {"create": Create, "resize": Resize, "destroy": Destroy}[kind](name)

    def trial(action, attached=True, verify=True):
        case.prepare(attached)
        with victim(action) as killed:
            if verify:
                case.verify()
        case.finish()
        return killed

    # Once in this process first, so that every victim finds the same imports and caches warm.
    trial(case.act)
    case.prepare(attached=True)
    steps = in_child(list_steps, case)
    case.finish()
    kills = each_point(lambda point: trial(at_point(point, case.act)))
    for step, changed in steps:
        action = at_step(step, case.act)
        with crashing.noting("at {}:{}, visit {}".format(*step)):
            assert trial(action), "the step was not reached"
            kills += 1
            # What else may come next: a process that was not attached, or a destroy.
            if changed:
                kills += trial(action, attached=False) + trial(action, verify=False)
    print(kills)


if __name__ == "__main__":
    main(*sys.argv[1:])
