"""Who may open a cache, and what happens when another user has its name."""

import os
import sys
import time
from pathlib import Path

import pytest
from cache_files import HAS_SEMAPHORES
from cli_support import files_of, run
from processes import Children, Flag, in_child
from situations import ALICE, BOB, TEAM, as_user, become, needs_root, on_creating, region_path

import shmcache
from shmcache import Cache, UntrustedCache
from shmcache._region.directories import resolve
from shmcache._region.files import Files


def refusal(uid, function, error=PermissionError, groups=()):
    """The message with which that user is refused."""

    def attempt():
        with pytest.raises(error) as caught:
            function()
        return str(caught.value)

    return as_user(uid, attempt, groups)


def owners(name):
    return {path.lstat().st_uid for path in files_of(name)}


@needs_root
@pytest.mark.parametrize("uid", [BOB, 0], ids=["user", "root"])
@pytest.mark.parametrize("open_cache", [Cache, Cache.attach, Cache.create])
def test_another_users_cache_is_refused_naming_the_owner(name, uid, open_cache):
    as_user(ALICE, lambda: Cache(name, "1MB").set("key", 1))
    assert f"belongs to uid {ALICE}" in refusal(uid, lambda: open_cache(name), UntrustedCache)
    assert as_user(ALICE, lambda: Cache.attach(name)["key"]) == 1


@needs_root
@pytest.mark.parametrize("part", ["region", "lock", "successor", *["semaphore"] * HAS_SEMAPHORES])
def test_any_file_that_another_user_made_first_is_refused_naming_the_owner(name, part):
    files = Files(name, resolve(None))
    path = Path(files.semaphore_path(0) if part == "semaphore" else getattr(files, part))
    as_user(ALICE, path.touch)
    assert f"belongs to uid {ALICE}" in refusal(BOB, lambda: Cache(name, "1MB"), UntrustedCache)
    assert files_of(name) == [path]


@needs_root
def test_a_resize_names_the_user_whose_file_is_in_its_way(name):
    as_user(BOB, lambda: Cache(name, "1MB").set("key", 1))
    as_user(ALICE, Path(Files(name, resolve(None)).successor).touch)
    assert f"uid {ALICE}" in refusal(BOB, lambda: Cache(name).resize("2MB"), UntrustedCache)
    assert as_user(BOB, lambda: Cache(name)["key"]) == 1


@pytest.mark.parametrize("part", ["region", "lock"])
@pytest.mark.parametrize("kind", ["link", "pipe", "directory"])
def test_only_regular_files_are_used_and_destroy_removes_the_rest(name, tmp_path, part, kind):
    path, target = Path(getattr(Files(name, resolve(None)), part)), tmp_path / "target"
    target.write_bytes(bytes(8192))
    {"link": lambda _: path.symlink_to(target), "pipe": os.mkfifo, "directory": os.mkdir}[kind](
        path
    )
    with pytest.raises(UntrustedCache, match="not a regular file"):
        Cache(name, "1MB")
    shmcache.destroy(name)
    assert (files_of(name), target.read_bytes()) == ([], bytes(8192))


def test_a_world_writable_cache_is_refused(cache):
    region_path(cache.name).chmod(0o666)
    with pytest.raises(UntrustedCache, match="world-writable"):
        Cache.attach(cache.name)


@needs_root
def test_root_creates_and_resizes_a_cache_for_its_owner(name):
    in_child(lambda: Cache(name, "1MB", owner=ALICE).set("key", 1))
    assert as_user(ALICE, lambda: Cache(name).incr("key")) == 2
    in_child(lambda: Cache(name, owner=ALICE).resize("2MB", segments=4))
    assert owners(name) == {ALICE}
    assert as_user(ALICE, lambda: Cache(name).incr("key")) == 3
    assert as_user(ALICE, lambda: shmcache.destroy(name))
    assert files_of(name) == []


@needs_root
@pytest.mark.parametrize("step", range(3), ids=["lock", "semaphore", "region"])
def test_the_owner_waits_while_root_is_handing_a_file_over(name, step):
    if step == 1 and not HAS_SEMAPHORES:
        pytest.skip("only a cache in /dev/shm has semaphores")
    handing_over, waiting = Flag(), Flag()

    def create():
        def pause():
            handing_over.set()
            waiting.wait()

        def before_giving(frame, event, function):
            giving = event == "c_call" and function.__name__ in ("give", "give_file")
            if giving and next(calls) == step:
                pause()

        def with_an_empty_region():  # One call into C makes it and gives it away.
            region_path(name).touch(0o600)
            pause()
            region_path(name).unlink()

        calls = iter(range(100))
        on_creating(with_an_empty_region) if step == 2 else sys.setprofile(before_giving)
        return Cache(name, "1MB", owner=ALICE).incr("count")

    def join():
        become(ALICE)
        handing_over.wait()
        sleep = time.sleep
        time.sleep = lambda seconds: (waiting.set(), sleep(seconds))
        try:
            return Cache(name, "1MB").incr("count")
        finally:
            waiting.set()

    with Children() as children:
        both = [children.start(create), children.start(join)]
        assert sorted(child.result() for child in both) == [1, 2]


@needs_root
def test_a_private_cache_of_root_says_how_to_share_it(name):
    in_child(lambda: Cache(name, "1MB").close())
    message = refusal(ALICE, lambda: Cache(name))
    assert "root" in message and "owner=" in message and "group=" in message


@needs_root
def test_a_handle_outlasts_the_privileges_that_opened_it(cache):
    assert as_user(ALICE, lambda: cache.incr("count")) == 1
    assert cache["count"] == 1


@needs_root
def test_an_inherited_handle_that_may_not_follow_a_resize_says_how_to_allow_it(cache):
    in_child(cache.resize, "2MB")
    assert "owner=" in refusal(ALICE, lambda: cache.get("key"))


@needs_root
def test_a_group_shares_the_entries_but_not_the_lifetime(name):
    def member():
        return Cache.attach(name, owner=ALICE)

    as_user(ALICE, lambda: Cache(name, "1MB", mode=0o660, group=TEAM).set("key", 1), [TEAM])
    assert as_user(BOB, lambda: member().incr("key"), [TEAM]) == 2
    assert "may not open" in refusal(BOB, member)
    assert f"uid {ALICE}" in refusal(BOB, lambda: member().resize("2MB"), groups=[TEAM])
    assert f"uid {ALICE}" in refusal(BOB, lambda: member().destroy(), groups=[TEAM])
    as_user(ALICE, lambda: Cache(name).resize("2MB", segments=2), [TEAM])
    assert as_user(BOB, lambda: member().incr("key"), [TEAM]) == 3


@needs_root
@pytest.mark.parametrize("options", [{"owner": BOB}, {"group": TEAM, "mode": 0o660}], ids=str)
def test_a_user_cannot_give_a_cache_away_and_leaves_nothing(name, options):
    assert "may not give" in refusal(ALICE, lambda: Cache(name, "1MB", **options))
    assert files_of(name) == []


@needs_root
@pytest.mark.parametrize("visitor", [0, BOB], ids=["root", "member"])
def test_a_visitor_who_finds_no_lock_file_does_not_shut_the_owner_out(name, visitor):
    with Cache(name, "1MB", owner=ALICE, mode=0o660, group=TEAM):
        os.unlink(Files(name, resolve(None)).lock)
        as_user(visitor, lambda: run("stats", name).status, [TEAM])
        assert owners(name) == {ALICE}
        assert as_user(ALICE, lambda: Cache(name, "1MB").incr("count")) == 1
