"""The commands that work on a whole cache."""

import json
import os
import stat
import time
from pathlib import Path

import pytest
from cli_support import fails, files_of, is_refused, list_only, run, start, succeeds

import shmcache
from shmcache import Cache


def region_file(cache):
    return Path(cache.directory, cache.shm_name)


def overwrite(path, offset, data):
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(data)


def listed(*names):
    return {found["name"]: found for found in json.loads(list_only(names, "--json"))}


@pytest.mark.parametrize(
    ("text", "size"), [("2 mb", 2 << 20), ("1.5M", 3 << 19), ("512k", 1 << 19)]
)
def test_create_reads_sizes_as_people_type_them(name, text, size):
    assert succeeds("create", name, "--size", text).startswith(f"created {name}: ")
    with Cache.attach(name) as cache:
        assert cache.size == size


def test_create_passes_on_its_options(name):
    options = "--size 2MB --segments 2 --max-entries 100 --max-processes 16 --policy noeviction"
    options += f" --track-key-hits --hash-seed 0 --mode 660 --group {os.getgid()}"
    succeeds("create", name, *options.split(), "--owner", os.getuid())
    with Cache.attach(name) as cache:
        assert (cache.segments, cache.policy) == (2, "noeviction")
        assert cache.stats().slots < 1000
        assert stat.S_IMODE(region_file(cache).stat().st_mode) == 0o660
        cache["key"] = cache.get("key")
        cache.get("key")
        assert cache.key_hits("key") == 1


@pytest.mark.parametrize(
    ("option", "value", "cause"),
    [
        ("--size", "1,500MB", "ambiguous"),
        ("--size", "lots", "cannot read"),
        ("--size", "1k", "256"),
        ("--segments", "3", "power of two"),
        ("--policy", "lfu", "allkeys-lru"),
        ("--mode", "rw", "octal"),
        ("--mode", "666", "writ"),
        ("--group", "no-such-group", "no-such-group"),
    ],
)
def test_a_bad_option_is_explained_and_creates_nothing(name, option, value, cause):
    assert cause in is_refused("create", name, option, value)
    assert files_of(name) == []


def test_create_keeps_an_existing_cache(cache):
    cache["key"] = 1
    assert "already exists" in fails("create", cache.name)
    assert succeeds("create", cache.name, "--exist-ok").startswith("kept")
    with start("create", cache.name, "--exist-ok", "--size", "2MB") as process:
        _, warning = process.communicate()
    assert process.returncode == 0
    assert warning.startswith(b"shmcache: warning: ")
    assert warning.count(b"\n") == 1
    assert b"resize" in warning
    assert (cache["key"], cache.size) == (1, 1 << 20)


def test_resize_keeps_the_entries_and_other_handles_follow(cache):
    entries = {number: str(number) for number in range(500)}
    cache.update(entries)
    out = succeeds("resize", cache.name, "2 mb", "--segments", 2)
    assert "from 1.0 MiB to 2.0 MiB" in out
    assert "500 entries" in out
    assert dict(cache.items()) == entries
    assert (cache.size, cache.segments) == (2 << 20, 2)


def test_a_refused_resize_loses_nothing(new_cache):
    cache = new_cache("2MB", policy="noeviction")
    cache.update({number: bytes(1000) for number in range(800)})
    assert "ambiguous" in is_refused("resize", cache.name, "1,500MB")
    fails("resize", cache.name, "256k")
    assert (len(cache), cache.size) == (800, 2 << 20)


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a cache away")
def test_root_manages_another_users_cache_without_taking_it_over(name):
    succeeds("create", name, "--size", "1MB", "--owner", 54321)
    succeeds("set", name, "key", "value")
    succeeds("resize", name, "2MB", "--segments", 8)
    assert succeeds("get", name, "key") == "value\n"
    assert {path.stat().st_uid for path in files_of(name)} == {54321}


def test_clear_empties_the_cache(cache):
    cache.update({"a": 1, 2: 3})
    succeeds("clear", cache.name)
    assert list(cache) == []


def test_purge_removes_only_expired_entries(cache):
    cache["stays"] = 1
    cache.set("goes", 1, ttl=0.001)
    while "goes" in cache:
        time.sleep(0.002)
    assert succeeds("purge", cache.name) == "purged 1 expired entry\n"
    assert len(cache) == 1


def test_save_and_load_move_entries_between_caches(new_cache, tmp_path):
    source, target, path = new_cache(), new_cache("2MB"), tmp_path / "snapshot"
    source.update({"a": (1, 2), 3: b"x"})
    assert succeeds("save", source.name, path) == f"saved 2 entries to {path}\n"
    assert succeeds("load", target.name, path) == f"loaded 2 entries from {path}\n"
    assert dict(target.items()) == {"a": (1, 2), 3: b"x"}


def test_a_bad_snapshot_or_path_fails_and_changes_nothing(cache, tmp_path):
    path = tmp_path / "snapshot"
    cache["key"] = "saved"
    cache.save(path)
    cache["key"] = "newer"
    path.write_bytes(path.read_bytes()[:-3])
    assert "truncated" in fails("load", cache.name, path)
    assert "absent" in fails("load", cache.name, tmp_path / "absent")
    assert "absent" in fails("save", cache.name, tmp_path / "absent" / "snapshot")
    assert cache["key"] == "newer"


def damage_an_entry(cache):
    cache["a key to damage"] = 1
    path = region_file(cache)
    overwrite(path, path.read_bytes().index(b"a key to damage"), b"A")


def test_check_prints_the_damage_and_clear_repairs_it(cache):
    assert succeeds("check", cache.name) == f"{cache.name} is healthy\n"
    damage_an_entry(cache)
    assert "problem" in fails("check", cache.name)
    assert run("check", cache.name).out.splitlines() == cache.check()
    succeeds("clear", cache.name)
    succeeds("check", cache.name)


def test_check_still_fails_when_no_one_reads_its_output(cache):
    damage_an_entry(cache)
    reader, writer = os.pipe()
    os.close(reader)
    with start("check", cache.name, stdout=writer) as process:
        os.close(writer)
        assert process.communicate()[1].count(b"\n") == 1
    assert process.returncode == 1


def test_destroy_removes_every_file_even_of_a_damaged_cache(cache):
    name, path = cache.name, region_file(cache)
    cache.close()
    overwrite(path, 0, b"\xff" * 4096)
    assert succeeds("destroy", name) == f"destroyed {name}\n"
    assert files_of(name) == []
    assert name in fails("destroy", name)
    assert succeeds("destroy", name, "--missing-ok") == ""


def test_list_shows_each_cache(new_cache):
    cache = new_cache(policy="volatile-lru")
    cache.update({"a": 1, "b": 2})
    cache.get("a")
    _, row = list_only([cache.name]).splitlines()
    assert row.split()[1:] == ["1.0", "MiB", "0%", "2", "100.0%", "1", "volatile-lru"]
    assert cache.name in succeeds("list", "--quiet").splitlines()
    assert listed(cache.name)[cache.name]["stats"]["entries"] == 2


@pytest.mark.parametrize(
    "spoil",
    [
        pytest.param(lambda path: overwrite(path, 0, b"another program's"), id="foreign"),
        pytest.param(lambda path: overwrite(path, 16, b"\xff" * 200), id="damaged"),
        pytest.param(lambda path: os.truncate(path, 5000), id="truncated"),
        pytest.param(lambda path: os.truncate(path, 0), id="empty"),
    ],
)
def test_list_survives_an_unreadable_cache_and_leaves_it_alone(new_cache, spoil):
    good, bad = new_cache(), new_cache()
    name, path = bad.name, region_file(bad)
    bad.close()
    spoil(path)
    before = path.read_bytes()
    found = listed(name, good.name)
    assert found[name]["error"]
    assert found[good.name]["stats"]["size"] == 1 << 20
    _, row = list_only([name]).splitlines()
    assert "unreadable" in row
    fails("stats", name)
    assert path.read_bytes() == before


def test_list_skips_a_cache_that_vanishes_meanwhile(new_cache, monkeypatch):
    staying, vanishing = new_cache().name, new_cache().name

    list_caches = shmcache.list_caches

    def list_then_destroy():
        names = list_caches()
        shmcache.destroy(vanishing)
        return names

    monkeypatch.setattr(shmcache, "list_caches", list_then_destroy)
    assert list(listed(staying, vanishing)) == [staying]
    assert files_of(vanishing) == []
