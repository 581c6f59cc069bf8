"""Driver: `interrupt_lifetime NAME HANDLER [--every-step]` signals itself inside the package.

A step is a line of the package, once for each state of the cache's files in which it runs. A run
creates, opens, resizes, follows or destroys a cache. After each, this process and another must
share one whole cache. Prints the number of signals.

A handler that returns first gets one run with a signal at every line. But its work may change the
path, so runs with a single signal follow: one for each step that comes straight after a call into
the system or the engine, or with `--every-step`, one for each step.
"""

import contextlib
import faulthandler
import multiprocessing
import os
import signal
import sys
import traceback

from cache_files import DIRECTORY, file_count
from crashing import noting, traced, victim
from meddling import Interpreter, OwnFiles, close_descriptors, phase_of, resize_until_committed
from processes import PATIENCE_SECONDS, shared_numbers

import shmcache
from shmcache import Cache

OPTIONS = {"size": "256KB", "segments": 1, "policy": "noeviction", "lock_timeout": 20}
ENTRIES = {"first": 1, "second": b"2" * 300}
KIB = 1024


def files_of(name):
    return sorted(entry for entry in os.listdir(DIRECTORY) if name in entry)


class Peer:
    """Another process, which runs its methods on request. Talking to it takes no descriptor."""

    JOBS = ("create", "resize", "die_after_commit", "grow_again")

    def __init__(self, name):
        self.name, self._job = name, shared_numbers(1)
        context = multiprocessing.get_context("fork")
        self._asked, self._answered = context.Semaphore(0), context.Semaphore(0)
        parent = os.getpid()
        self.pid = os.fork() or self._serve(parent)

    def ask(self, job):
        self._job[0] = self.JOBS.index(job)
        self._asked.release()
        assert self._answered.acquire(timeout=PATIENCE_SECONDS), f"the peer hangs in {job}"
        assert self._job[0] >= 0, f"the peer failed in {job}"

    def _serve(self, parent):
        while os.getppid() == parent:
            if self._asked.acquire(timeout=1):
                try:
                    getattr(self, self.JOBS[self._job[0]])()
                except Exception:
                    traceback.print_exc()
                    self._job[0] = -1
                self._answered.release()
        os._exit(0)

    def create(self):
        Cache(self.name, **OPTIONS).update(ENTRIES)

    def resize(self):
        Cache.attach(self.name).resize("288KB")

    def die_after_commit(self):
        def resize():
            resize_until_committed(Cache.attach(self.name), "288KB", die)

        def die():
            os.kill(os.getpid(), signal.SIGKILL)

        with victim(resize) as killed:
            assert killed

    def grow_again(self):
        cache = Cache.attach(self.name)
        cache.resize("320KB")
        cache.set("peer", 1)


class Case:
    """`cache` is the program's handle, once it has one. `expected` is what it must hold."""

    def __init__(self, name, peer):
        self.name, self.peer, self.cache, self.expected = name, peer, None, {}

    def prepare(self):
        self.cache, self.expected = Cache(self.name, **OPTIONS), dict(ENTRIES)
        self.cache.update(ENTRIES)

    def open(self):
        return Cache.attach(self.name)

    def assert_holds_expected(self, cache):
        found = {key: cache.get(key) for key in self.expected}
        assert (found, len(cache)) == (self.expected, len(found)), (found, len(cache))

    def verify(self):
        cache = self.cache or self.open()
        self.assert_holds_expected(cache)
        self.peer.ask("grow_again")
        self.expected["peer"] = 1
        self.assert_holds_expected(cache)
        assert (cache.size, cache.stats().recoveries) == (320 * KIB, 0)
        assert len(files_of(self.name)) == file_count(cache), files_of(self.name)

    def finish(self):
        self.cache = None
        shmcache.destroy(self.name)
        assert not files_of(self.name), files_of(self.name)


class Create(Case):
    def prepare(self):
        self.expected = {}

    def open(self):
        return Cache(self.name, **OPTIONS)

    def act(self):
        self.cache = self.open()


class Attach(Case):
    def prepare(self):
        self.peer.ask("create")
        self.expected = dict(ENTRIES)

    def act(self):
        self.cache = Cache.attach(self.name)


class Resize(Case):
    def act(self):
        self.cache.resize("288KB")
        assert self.cache.size == 288 * KIB


class Follow(Case):
    job = "resize"

    def prepare(self):
        super().prepare()
        self.peer.ask(self.job)

    def act(self):
        assert self.cache.get("first") == 1


class FollowTheDead(Follow):
    """The follower also has the renaming to do."""

    job = "die_after_commit"


class Destroy(Create):
    prepare = Case.prepare

    def act(self):
        shmcache.destroy(self.name)

    def assert_holds_expected(self, cache):
        """The old entries go together, and what a handler wrote may go with them."""
        if "first" not in cache:
            self.expected = {key: 1 for key in self.expected.keys() - ENTRIES if key in cache}
        super().assert_holds_expected(cache)


class Handler:
    cases = (Create, Attach, Resize, Follow, FollowTheDead, Destroy)
    returns = changes_the_path = True

    def verify(self):
        pass


class Use(Handler):
    def __call__(self, case):
        if case.cache:
            case.assert_holds_expected(case.cache)
            case.cache.set("by the old handle", 1)
            case.expected["by the old handle"] = 1
        with case.open() as cache:
            case.assert_holds_expected(cache)
            cache.set("by a new handle", 1)
            case.expected["by a new handle"] = 1


class CloseDescriptors(Handler):
    changes_the_path, files = False, None

    def __call__(self, case):
        if self.files:
            self.files.assert_untouched()
        close_descriptors()
        self.files = OwnFiles(4)

    def verify(self):
        if files := self.files:
            self.files = None
            files.assert_untouched()
            files.close()


class Interrupted(Exception):
    pass


class Raise(Handler):
    returns = False

    def __call__(self, case):
        raise Interrupted


class UseInAnotherInterpreter(Handler):
    cases = (FollowTheDead,)

    def __init__(self):
        self.interpreter = Interpreter()
        self.interpreter.run("from shmcache import Cache")

    def __call__(self, case):
        self.interpreter.run(f"assert Cache({case.name!r}).get('first') == 1")


HANDLERS = {
    "use": Use,
    "close": CloseDescriptors,
    "raise": Raise,
    "interpreter": UseInAnotherInterpreter,
}


def is_outward(function):
    """Whether a built-in function or method is the system's or the engine's."""
    module = function.__module__ or type(function.__self__).__module__
    return module.partition(".")[0] in ("posix", "posix_ipc", "fcntl", "mmap", "shmcache")


def list_steps(case, every):
    steps, called_out = {}, set()

    def profile(frame, event, function):
        if event == "c_return" and is_outward(function):
            while frame:
                called_out.add(frame)
                frame = frame.f_back

    def note(step, frame):
        if every or frame in called_out:
            steps.setdefault((step[:2], *files_of(case.name), phase_of(case.name)), step)
        called_out.discard(frame)

    case.prepare()
    sys.setprofile(profile)
    traced(case.act, note)
    sys.setprofile(None)
    called_out.clear()
    case.finish()
    return list(steps.values())


def trial(case, handler, target=None):
    """Signals at the step `target`, or else at every line. Returns how often."""
    signals = 0

    def on_step(step, frame):
        nonlocal signals
        # A handler that creates the cache at every visit would never let a destroy end.
        if step == target or (not target and (step[2] <= 2 or not handler.changes_the_path)):
            signals += 1
            with noting("at {}:{}, visit {}".format(*step)):
                signal.raise_signal(signal.SIGUSR1)
        return step == target

    signal.signal(signal.SIGUSR1, lambda *_: handler(case))
    with noting(f"in {type(case).__name__}, with a signal at {target or 'every line'}"):
        case.prepare()
        with contextlib.suppress(Interrupted):
            traced(case.act, on_step)
        case.verify()
        case.finish()
        handler.verify()
    return signals


def main(name, handler_name, *flags):
    faulthandler.enable()
    every, peer, ignored, signals = "--every-step" in flags, Peer(name), [], 0
    # Where a finalizer was interrupted.
    sys.unraisablehook = lambda event: ignored.append(event.exc_type)
    try:
        handler = HANDLERS[handler_name]()
        for case in (kind(name, peer) for kind in handler.cases):
            list_steps(case, every)  # The first run also imports, and fills caches.
            if handler.returns:
                signals += trial(case, handler)
            if handler.changes_the_path or every:
                signals += sum(trial(case, handler, step) for step in list_steps(case, every))
        assert set(ignored) <= {Interrupted}, ignored
        print(signals)
    finally:
        os.kill(peer.pid, signal.SIGKILL)
        os.waitpid(peer.pid, 0)


if __name__ == "__main__":
    main(*sys.argv[1:])
    sys.stdout.flush()
    os._exit(0)  # Some Pythons abort at exit while a sub-interpreter remains.
