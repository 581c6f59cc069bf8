"""A cache outlasts its processes, and its processes outlast its files."""

import contextlib
import errno
import multiprocessing
import os
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from cache_files import DIRECTORY, HAS_SEMAPHORES
from cli_support import COMMAND, child_environment, files_of
from processes import Children, Flag, in_child, race, shared_numbers, wait_until
from situations import on_creating, region_path

from shmcache import Cache, CacheExists, CacheNotFound, OptionsWarning, layout

REMOVALS = ["*{}*", "*{}", "*{}+lock", *["*{}+sem*"] * HAS_SEMAPHORES]


def inodes(name):
    return {path.name: path.stat().st_ino for path in files_of(name)}


@pytest.mark.parametrize(
    ("ending", "status"),
    [
        ("pass", 0),
        ("cache.close()", 0),
        ("keys = iter(cache); next(keys); cycle = [cache, keys]; cycle.append(cycle)", 0),
        ("atexit.register(cache.get, 'key')", 0),
        ("threading.Thread(target=lambda: all(iter(cache.stats, 0)), daemon=True).start()", 0),
        ("os.kill(os.getpid(), 9)", -9),
    ],
    ids=["open", "closed", "cycle", "atexit", "thread", "killed"],
)
def test_the_creator_exits_quietly_and_the_cache_stays(name, ending, status):
    program = (
        "import atexit, os, threading, shmcache\n"
        f"cache = shmcache.Cache({name!r}, '1MB', sweep_interval=0.001)\n"
        f"cache['key'] = 'value'\n{ending}"
    )
    # Reading stderr to its end also waits for any resource tracker.
    done = subprocess.run(
        [sys.executable, "-X", "dev", "-c", program], env=child_environment(), capture_output=True
    )
    assert (done.returncode, done.stderr) == (status, b"")
    with Cache.attach(name) as cache:
        assert (cache["key"], cache.stats().processes) == ("value", 1)


def test_the_command_line_exits_quietly_and_the_cache_stays(cache):
    cache["key"] = "value"
    before = inodes(cache.name)
    done = subprocess.run(
        [*COMMAND, "get", cache.name, "key"], env=child_environment(), capture_output=True
    )
    assert (done.returncode, done.stdout.strip(), done.stderr) == (0, b"value", b"")
    assert inodes(cache.name) == before


@pytest.mark.parametrize("open_cache", [Cache, Cache.attach], ids=["open", "attach"])
@pytest.mark.linux("enforces a limit on address space")
def test_failing_to_map_leaves_the_cache_alone(name, open_cache, capfd):
    in_child(lambda: Cache(name, "64MB").set("key", "value"))
    before = inodes(name)

    def with_little_address_space():
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + (16 << 20),) * 2)
        with pytest.raises(OSError) as caught:
            open_cache(name)
        return caught.value.errno

    assert in_child(with_little_address_space) == errno.ENOMEM
    assert (inodes(name), capfd.readouterr().err) == (before, "")
    assert Cache.attach(name)["key"] == "value"


@pytest.mark.parametrize("exists", [True, False], ids=["attaching", "creating"])
def test_running_out_of_descriptors_at_any_step_changes_nothing(name, exists):
    if exists:
        in_child(lambda: Cache(name, "1MB").set("key", "value"))
    before = inodes(name)

    def open_with(spare):
        resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))
        taken = []
        with contextlib.suppress(OSError):
            while True:
                taken.append(os.open(os.devnull, os.O_RDONLY))
        for fd in taken[:spare]:
            os.close(fd)
        with contextlib.suppress(OSError):
            return Cache(name, "1MB").get("key", "absent")

    for spare in range(10):
        if found := in_child(open_with, spare):
            break
        assert inodes(name) == before
    assert spare > 1
    assert found == ("value" if exists else "absent")


def leave_nothing(name):
    pass


def leave_empty_file(name):
    region_path(name).touch(0o600)


def leave_zeroed_file(name):
    leave_empty_file(name)
    os.truncate(region_path(name), 3 << 20)


def leave_all_but_the_ready_mark(name):
    in_child(lambda: Cache(name, "2MB").close())
    with region_path(name).open("r+b") as file:
        file.write(bytes(len(layout.MAGIC)))


def leave_empty_semaphores(name):
    leave_all_but_the_ready_mark(name)
    for path in files_of(name):
        if "+sem" in path.name:
            os.truncate(path, 0)


@pytest.mark.parametrize(
    "leave",
    [
        leave_nothing,
        leave_empty_file,
        leave_zeroed_file,
        leave_all_but_the_ready_mark,
        leave_empty_semaphores,
    ],
)
def test_fifty_racing_workers_make_one_whole_cache(name, leave):
    def work():
        gate.wait()
        return Cache(name, "1MB").incr("count")

    leave(name)
    with pytest.raises(CacheNotFound):
        Cache.attach(name)
    # Fifty that poll for the start would slow the forks.
    gate = multiprocessing.get_context("fork").Barrier(50)
    with Children() as children:
        workers = [children.start(work) for _ in range(50)]
        assert sorted(worker.result() for worker in workers) == list(range(1, 51))
    with Cache.attach(name) as cache:
        assert (cache.size, cache.check()) == (1 << 20, [])


def test_of_racing_exclusive_creators_one_wins(name):
    def create(index):
        with contextlib.suppress(CacheExists):
            return Cache.create(name, "1MB").add("winner", index)

    won = race(20, create)
    assert [index for index in range(20) if won[index]] == [Cache.attach(name)["winner"]]


def test_a_worker_takes_over_from_a_creator_that_is_killed_while_it_waits(name):
    reserving, waiting = Flag(), Flag()

    def stall():
        on_creating(lambda: (reserving.set(), signal.pause()))
        Cache(name, "2MB")

    def wait():
        sleep = time.sleep
        time.sleep = lambda seconds: (waiting.set(), sleep(seconds))
        return Cache(name, "1MB").size

    with Children() as children:
        creator = children.start(stall)
        reserving.wait()
        worker = children.start(wait)
        waiting.wait()
        os.kill(creator.pid, signal.SIGKILL)
        assert worker.result() == 1 << 20


@pytest.mark.parametrize("pattern", REMOVALS)
def test_old_and_new_workers_meet_after_files_are_removed(name, pattern):
    stop, beats = Flag(), shared_numbers(3)

    def work(index):
        cache = Cache(name, "1MB", policy="noeviction")
        while not stop:
            cache.set(index, os.getpid())
            beats[index] += 1
            time.sleep(0.002)
        return cache.incr("count")

    with Children() as children:
        workers = [children.start(work, index) for index in range(2)]
        wait_until(lambda: beats[0] and beats[1])
        removed = list(DIRECTORY.glob(pattern.format(name)))
        assert removed
        for path in removed:
            path.unlink()
        workers.append(children.start(work, 2))
        wait_until(lambda: beats[2])
        with Cache.attach(name) as cache:
            cache.clear()
            wait_until(lambda: list(map(cache.get, range(3))) == [w.pid for w in workers])
            stop.set()
            assert sorted(worker.result() for worker in workers) == [1, 2, 3]
            assert cache.check() == []


def test_after_a_removal_only_a_creating_handle_makes_the_cache_again(new_cache):
    cache = new_cache("2MB", policy="noeviction", mode=0o640)
    cache["key"] = 1
    with Cache.attach(cache.name) as attached:
        for path in files_of(cache.name):
            path.unlink()
        with pytest.raises(CacheNotFound):
            wait_until(lambda: "key" not in attached)
        assert files_of(cache.name) == []
        cache["new"] = 2
        assert (dict(attached.items()), attached.size) == ({"new": 2}, 2 << 20)
    assert cache.policy == "noeviction"
    assert region_path(cache.name).stat().st_mode & 0o777 == 0o640


def test_an_unused_cache_keeps_its_data_when_its_other_files_are_removed(name):
    in_child(lambda: Cache(name, "1MB").set("key", "value"))
    for path in set(files_of(name)) - {region_path(name)}:
        path.unlink()
    assert race(8, lambda _: Cache.attach(name)["key"]) == ["value"] * 8


@pytest.mark.parametrize("room", ["idle", "locked"])
def test_a_cache_in_use_keeps_its_data_when_its_lock_file_is_removed(new_cache, room):
    cache = new_cache("1MB", segments=2, policy="noeviction")
    cache.set_many({key: key for key in range(100)})
    kept = [part.entries for part in cache.segment_stats()]
    if room == "locked":  # By a process that may be stopped in the middle of a write.
        region = cache._current()
        layout.CONTROL.write(region.memory.view, "lock", 1, region.geometry.segment_offset(0))
        kept[0] = 0
    os.unlink(f"{region_path(cache.name)}+lock")
    assert race(4, lambda _: len(Cache.attach(cache.name))) == [sum(kept)] * 4
    assert [part.entries for part in cache.segment_stats()] == kept
    assert all(key == value for key, value in cache.items())
    assert (cache.check(), cache.stats().recoveries) == ([], 0)


@pytest.mark.parametrize("after", [False, True], ids=["before", "after"])
@pytest.mark.parametrize("pattern", REMOVALS)
def test_a_removal_in_the_middle_of_creation_is_survived(name, pattern, after):
    def create():
        def remove():
            removed.append(True)
            for path in DIRECTORY.glob(pattern.format(name)):
                path.unlink()

        removed = []
        on_creating(remove, after=after)
        Cache(name, "1MB").set("key", "value")
        return removed

    assert in_child(create)
    assert Cache.attach(name)["key"] == "value"


def test_a_deploy_that_asks_for_another_size_keeps_the_data(name):
    in_child(lambda: Cache(name, "1MB").set("key", "value"))
    with pytest.warns(OptionsWarning, match=r"1048576.*2097152.*cache\.resize\(2097152\)"):
        cache = Cache(name, "2MB")
    with cache:
        assert (cache.size, cache["key"]) == (1 << 20, "value")
        cache.resize(2097152)
        assert (cache.size, cache["key"]) == (2 << 20, "value")
