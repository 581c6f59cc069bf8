"""Snapshots: `save`, `load` and the file format."""

import errno
import io
import os
import resource
import signal
import struct
import subprocess
import sys
import time
import tracemalloc

import pytest
from places import FIXTURES
from snapshot_files import checked, end, head, header, record, snapshot
from value_samples import SAMPLES, exactly

from shmcache import Cache
from shmcache.errors import (
    CacheFull,
    CorruptCache,
    EntryTooLarge,
    SerializerError,
    SnapshotError,
)
from shmcache.snapshot._format import Record, read_records, write_records

FIXTURE = FIXTURES / "snapshot-v1.bin"
KEYS = ["1", b"1", 1, "", b"", "é\ud800", b"\xff\x00", -(2**63), 2**63 - 1]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "cache.snapshot"


def contents(cache):
    return {key: exactly(value) for key, value in cache.items()}


def peak_bytes(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


class Reversing:
    def dumps(self, value):
        return value.encode()[::-1]

    def loads(self, data):
        return bytes(data)[::-1].decode()


class MakesDirectory:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_every_key_and_value_moves_to_a_cache_of_another_geometry(new_cache, path):
    source, target = new_cache(segments=1), new_cache("4MB", segments=8)
    source.update(SAMPLES)
    source.update({key: repr(key) for key in KEYS})
    source.set("k" * 65_535, "longest key")
    count = len(SAMPLES) + len(KEYS) + 1
    assert source.save(path) == count
    assert target.load(str(path)) == count
    assert contents(target) == contents(source)
    assert target.check() == []


def test_the_first_releases_snapshot_opens_whole(cache):
    assert cache.load(FIXTURE) == len(cache) == 32 + len(KEYS) + 3
    for key, value in list(SAMPLES.items())[:32]:
        assert exactly(cache[key]) == exactly(value), key
    assert [cache[key] for key in KEYS] == list(range(len(KEYS)))
    entry = cache.get_entry("expires in 3000")
    assert (entry.created_at, entry.expires_at) == (1_700_000_000, 32_503_680_000)
    assert "expired" not in cache
    with Cache.attach(cache.name, serializer="pickle") as pickling:
        assert pickling["pickle"] == range(3)
    with Cache.attach(cache.name, serializer=Reversing()) as custom:
        assert custom["custom"] == "backwards"
    with FIXTURE.open("rb") as file:
        assert {entry.encoding for entry in read_records(file)} == set(range(12))


def test_the_file_is_as_documented():
    records = [Record("é", 1, b"text", 5, 9), Record(-2, 5, b"", 1, None)]
    expected = snapshot(
        record("é".encode(), b"text", encoding=1, created_ms=5, deadline_ms=9),
        record(struct.pack("<q", -2), b"", key_type=2, encoding=5),
    )
    file = io.BytesIO()
    assert write_records(file, records) == 2
    assert file.getvalue() == expected
    assert list(read_records(io.BytesIO(expected))) == records


def test_an_empty_cache_makes_a_valid_snapshot(cache, path):
    assert cache.save(path) == 0
    assert path.read_bytes() == snapshot()
    assert cache.load(path) == 0


def test_creation_times_and_deadlines_are_kept(new_cache, path):
    source, target = new_cache(), new_cache(default_ttl=5)
    source.set("timed", 1, ttl=3600)
    source.set("lasting", 2)
    source.save(path)
    target.load(path)
    assert target.get_entry("timed") == source.get_entry("timed")
    assert target.ttl("lasting") is None


def test_expired_entries_are_not_saved(cache, path):
    cache.set("brief", 1, ttl=0.001)
    while "brief" in cache:
        time.sleep(0.001)
    assert cache.save(path) == 0


def test_load_overwrites_only_the_keys_that_are_live_in_the_file(cache, path):
    cache.update({"live": "old", "expired": "old", "other": "old"})
    too_large = bytes(cache.max_entry_size + 1)
    path.write_bytes(
        snapshot(record(b"live", b"new"), record(b"expired", too_large, deadline_ms=9))
    )
    assert cache.load(path) == 1
    assert dict(cache.items()) == {"live": b"new", "expired": "old", "other": "old"}


def test_saving_does_not_count_as_reading(cache, path):
    cache.set("k", 1)
    before = cache.stats()
    cache.save(path)
    assert (cache.stats().hits, cache.stats().misses) == (before.hits, before.misses)


def test_pickles_are_copied_but_never_run(new_cache, path, tmp_path):
    source, target = new_cache(serializer="pickle"), new_cache()
    witness = tmp_path / "unpickled"
    source.set("k", MakesDirectory(witness))
    assert source.save(path) == source.load(path) == target.load(path) == 1
    with pytest.raises(SerializerError):
        target.get("k")
    assert not witness.exists()
    source.get("k")
    assert witness.exists()


def test_every_truncation_and_every_changed_byte_is_refused_and_changes_nothing(cache, path):
    whole = snapshot(record(b"a"), record(b"gone", deadline_ms=9), record(b"b"))
    cache.set("a", "old")
    for at in range(len(whole)):
        path.write_bytes(whole[:at])
        with pytest.raises(SnapshotError, match=f"is truncated after {at} bytes"):
            cache.load(path)
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1 << at % 8]) + whole[at + 1 :])
        with pytest.raises(SnapshotError, match="is damaged" if at >= 8 else "not a shmcache"):
            cache.load(path)
    assert dict(cache.items()) == {"a": "old"}


TWO = snapshot(record(b"a"), record(b"b"))
BAD_FILES = {
    "foreign": (b'{"key": "value"}', "not a shmcache snapshot"),
    "newer": (checked(header(2)), "version 2.*upgrade"),
    "version 0": (checked(header(0), end(0)), "version 0"),
    "newer encoding": (snapshot(record(), record(encoding=12)), "encoding 12.*upgrade"),
    "trailing data": (TWO + b"\n", "follows the end"),
    "swapped records": (TWO[:16] + TWO[50:84] + TWO[16:50] + TWO[84:], "checksum"),
    "lost record": (TWO[:50] + TWO[84:], "checksum"),
    "wrong count": (checked(header(), *record(), end(2)), "end record"),
    "huge record": (checked(header(), head(0, 0, 1, 2**31)), "over the limit of 2.0 GiB"),
    "unknown key type": (snapshot(record(key_type=3)), "key is invalid"),
    "short int key": (snapshot(record(key_type=2)), "key is invalid"),
    "key not utf-8": (snapshot(record(b"\xff")), "key is invalid"),
    "short int": (snapshot(record(encoding=2)), "entry is invalid"),
    "None with bytes": (snapshot(record(encoding=5)), "entry is invalid"),
    "not ascii": (snapshot(record(value=b"\xc3\xa9", encoding=1)), "entry is invalid"),
    "not utf-8": (snapshot(record(value=b"\xff", encoding=4)), "entry is invalid"),
    "far deadline": (snapshot(record(deadline_ms=2**48)), "entry is invalid"),
    "far creation": (snapshot(record(created_ms=2**48)), "entry is invalid"),
}


@pytest.mark.parametrize("fault", BAD_FILES)
def test_a_bad_file_is_named_with_its_fault_and_changes_nothing(cache, path, fault):
    data, cause = BAD_FILES[fault]
    path.write_bytes(data)
    with pytest.raises(SnapshotError, match=f"cache.snapshot: .*{cause}"):
        cache.load(path)
    assert len(cache) == 0


def test_an_entry_one_byte_too_large_changes_nothing(cache, path):
    path.write_bytes(snapshot(record(b"a"), record(b"b", bytes(cache.max_entry_size))))
    with pytest.raises(EntryTooLarge, match=f"{cache.max_entry_size:,} bytes.*fewer segments"):
        cache.load(path)
    assert len(cache) == 0
    path.write_bytes(snapshot(record(b"b", bytes(cache.max_entry_size - 1))))
    assert cache.load(path) == 1


def test_a_claimed_length_is_not_allocated(path):
    path.write_bytes(checked(header(), head(0, 0, 0, 2**31)))

    def read():
        with path.open("rb") as file, pytest.raises(SnapshotError, match="truncated"):
            list(read_records(file))

    assert peak_bytes(read) < 2**21


def test_save_and_load_stream(new_cache, path):
    source, target = new_cache("16MB"), new_cache("16MB")
    for key in range(800):
        source.set(key, bytes(10_000))
    assert peak_bytes(lambda: source.save(path)) < 2**20
    assert peak_bytes(lambda: target.load(path)) < 2**20
    assert len(target) == 800


def test_a_small_cache_evicts_or_says_how_far_it_got(new_cache, path):
    path.write_bytes(snapshot(*(record(b"%d" % key, bytes(1000)) for key in range(400))))
    evicting, strict = new_cache("256KB"), new_cache("256KB", policy="noeviction")
    assert evicting.load(path) == 400
    assert 0 < len(evicting) < 400
    with pytest.raises(CacheFull) as caught:
        strict.load(path)
    assert caught.value.__notes__[0].startswith(f"{len(strict)} entries")


def test_progress_rises_to_its_total(new_cache, path):
    cache = new_cache("4MB")
    cache.update(dict.fromkeys(range(3000), bytes(200)))
    for operation in (cache.save, cache.load):
        calls = []
        operation(path, progress=lambda *call, calls=calls: calls.append(call))
        assert 3 < len(calls) < 30
        assert calls == sorted(calls)
        assert all(done < total for done, total in calls[:-1])
        assert calls[-1][0] == calls[-1][1]


def test_keys_that_stay_are_saved_while_others_change(cache, path):
    cache.update(dict.fromkeys(range(3000), 0))

    def churn(done, total):
        cache.delete_many(range(1, 3000, 2))
        cache.update(dict.fromkeys(range(0, 3000, 2), done))

    cache.save(path, progress=churn)
    cache.clear()
    cache.load(path)
    assert set(cache) >= set(range(0, 3000, 2))


def test_a_save_during_a_load_does_not_disturb_it(new_cache, path):
    cache, empty = new_cache(), new_cache()
    path.write_bytes(TWO)
    assert cache.load(path, progress=lambda *_: empty.save(path)) == 2


def test_a_file_rewritten_in_place_during_a_load_is_reported(cache, path):
    path.write_bytes(snapshot(*(record(b"%d" % key, bytes(10_000)) for key in range(30))))

    def cut_in_the_second_reading(done, total):
        if done > total // 2:
            os.truncate(path, 100)

    with pytest.raises(SnapshotError, match="rewritten"):
        cache.load(path, progress=cut_in_the_second_reading)


@pytest.mark.parametrize("umask", [0, 0o277])
def test_the_file_is_private(cache, path, umask):
    path.write_bytes(b"old")
    path.chmod(0o644)
    previous = os.umask(umask)
    try:
        cache.save(path)
    finally:
        os.umask(previous)
    assert path.stat().st_mode & 0o777 == 0o600


def test_a_write_that_fails_keeps_the_old_file_and_leaves_no_other(cache, path):
    cache.set("k", bytes(10_000))
    path.write_bytes(b"old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(OSError) as caught:
            cache.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.errno == errno.EFBIG
    assert path.read_bytes() == b"old"
    assert list(path.parent.iterdir()) == [path]


def test_a_saver_that_is_killed_keeps_the_old_file(cache, path):
    cache.update(dict.fromkeys(range(2000), bytes(100)))
    path.write_bytes(TWO)
    script = (
        "import os, sys, shmcache\n"
        "die = lambda done, total: done and os.kill(os.getpid(), 9)\n"
        "shmcache.Cache.attach(sys.argv[1]).save(sys.argv[2], progress=die)"
    )
    result = subprocess.run([sys.executable, "-c", script, cache.name, path])
    assert result.returncode == -signal.SIGKILL
    assert path.read_bytes() == TWO


def test_a_damaged_entry_is_not_written():
    with pytest.raises(CorruptCache, match="'k' is damaged"):
        write_records(io.BytesIO(), [Record("k", 2, b"short", 1, None)])


def test_saving_through_a_link_keeps_the_link(cache, path, tmp_path):
    link = tmp_path / "latest"
    link.symlink_to(path)
    cache.save(link)
    assert link.is_symlink()
    assert path.read_bytes() == snapshot()


def test_a_pipe_is_refused_without_waiting_and_stays(cache, path):
    os.mkfifo(path)
    with pytest.raises(ValueError, match="regular file"):
        cache.save(path)
    with pytest.raises(SnapshotError, match="regular file"):
        cache.load(path)
    assert path.is_fifo()


@pytest.mark.parametrize("operation", ["save", "load"])
def test_a_wrong_path_gets_the_systems_error(cache, tmp_path, operation):
    call = getattr(cache, operation)
    with pytest.raises(FileNotFoundError, match="missing/file"):
        call(tmp_path / "missing" / "file")
    with pytest.raises(FileNotFoundError):
        call(f"{tmp_path}/missing/")
    with pytest.raises(IsADirectoryError):
        call(tmp_path)
    with pytest.raises(TypeError):
        call(1)
    assert list(tmp_path.iterdir()) == []
