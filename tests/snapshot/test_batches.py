"""Snapshots at the edges of their batches and chunks, and beside other work."""

import io
import itertools
import random
import time
from collections import OrderedDict
from dataclasses import dataclass
from http import HTTPStatus
from uuid import UUID

import pytest
from processes import Children, sealed, shared_numbers, unseal
from snapshot_files import record, snapshot

from shmcache._raw import RawCache
from shmcache.errors import CorruptCache, SnapshotError
from shmcache.snapshot import _format
from shmcache.snapshot._format import Record, read_records, write_records


@pytest.fixture
def path(tmp_path):
    return tmp_path / "cache.snapshot"


def test_checksums_are_zlibs_at_every_length():
    values = [random.Random(length).randbytes(length) for length in [*range(70), 2**20 + 1]]
    records = [Record(b"", 0, value, 1, None) for value in values]
    expected = snapshot(*(record(b"", value, key_type=1) for value in values))
    file = io.BytesIO()
    write_records(file, records)
    assert file.getvalue() == expected
    assert list(read_records(io.BytesIO(expected))) == records


def test_text_is_accepted_exactly_when_python_can_decode_it():
    edges = b"\x00\x7f\x80\x8f\x90\x9f\xa0\xbf\xc0"
    leads = b"\x80\xc1\xc2\xdf\xe0\xe1\xed\xef\xf0\xf1\xf4\xf5\xff"
    tails = [b"", b"\x80", b"a", b"\xbf\x80", b"\x80\xc0", b"\x80\x80\x80", b"eighteig\x80"]
    # Text is taken eight bytes at a time: inside them, across two, and in the rest.
    around = [(b"", b""), (b"", b"nine long"), (b"sixsix", b"nine long"), (b"nine long", b"")]
    for (before, after), lead, edge, tail in itertools.product(around, leads, edges, tails):
        text = before + bytes([lead, edge]) + tail + after
        reading = read_records(io.BytesIO(snapshot(record(value=text, encoding=4))))
        try:
            text.decode("utf-8", "surrogatepass")
        except UnicodeDecodeError:
            with pytest.raises(SnapshotError, match="entry is invalid"):
                list(reading)
        else:
            assert [found.data for found in reading] == [text]


def test_a_file_reads_the_same_wherever_its_chunks_end(monkeypatch):
    expired = record(b"gone", bytes(50), deadline_ms=9)
    whole = snapshot(record(b"a", b"x" * 50), expired, record(b"", b""), expired, record(b"b"))
    for size in range(1, len(whole)):
        monkeypatch.setattr(_format, "_CHUNK_BYTES", size)
        found = [each[::2] for each in read_records(io.BytesIO(whole), now_ms=9)]
        assert found == [("a", b"x" * 50, None), ("", b"", None), ("b", b"v", None)]
        with pytest.raises(SnapshotError, match=f"follows the end record at byte {len(whole)}"):
            list(read_records(io.BytesIO(whole + b"\0")))


def test_entries_that_wrap_or_outgrow_a_batch_come_back_whole(new_cache, path):
    source, target = new_cache("2MB", segments=1), new_cache("4MB", segments=1)
    rng = random.Random(1)
    for lap in range(40):
        source.set("large", rng.randbytes(rng.randrange(150_000, 250_000)))
        source.update({f"{lap}:{n}" + "k" * rng.randrange(300): n / 2 for n in range(50)})
        source.set(b"k" * rng.randrange(65_000, 65_536), lap, ttl=3600)
        if lap % 4 == 3:
            target.clear()
            assert source.save(path) == target.load(path) == len(source)
            assert all(target.get_entry(key) == source.get_entry(key) for key in source)


def test_a_save_across_a_resize_takes_values_from_the_new_region(cache, path):
    cache.update(dict.fromkeys(range(4000), "old"))

    def resize_once(done, total):
        if not done:
            cache.resize("2MB", segments=8)
            cache.update(dict.fromkeys(range(4000), "new"))

    assert cache.save(path, progress=resize_once) == 4000
    with path.open("rb") as file:
        records = list(read_records(file))
    assert sorted(each.key for each in records) == list(range(4000))
    # All but the batch that had been copied by then.
    assert {each.data for each in records[256:]} == {b"new"}


def test_a_load_follows_a_resize_and_drops_what_expires_meanwhile(new_cache, path):
    cache = new_cache("2MB")
    deadline_ms = time.time_ns() // 10**6 + 100
    lasting = (record(b"%d" % key, bytes(100)) for key in range(3000))
    path.write_bytes(snapshot(*lasting, record(b"brief", deadline_ms=deadline_ms)))

    def meddle(done, total):
        if total // 2 < done < total:
            cache.resize(cache.stats().size + 2**20)
            time.sleep(max(deadline_ms / 1000 + 0.002 - time.time(), 0))

    assert cache.load(path, progress=meddle) == len(cache) == 3000
    assert cache.check() == []


def test_damage_in_the_cache_stops_a_save_and_names_the_entry(cache, path):
    cache.update(dict.fromkeys(range(1000), 0))
    RawCache(cache).write_raw("bad", 1, b"not ascii \xff", 0, None)
    with pytest.raises(CorruptCache, match="'bad' is damaged"):
        cache.save(path)
    assert list(path.parent.iterdir()) == []


@dataclass
class Order:
    number: UUID
    lines: OrderedDict
    status: HTTPStatus


def test_objects_under_packed_keys_move_without_being_decoded(new_cache, path, monkeypatch):
    source, target = new_cache(), new_cache(segments=1)
    orders = {
        ("order", UUID(int=n)): Order(UUID(int=n), OrderedDict(a=(n,)), HTTPStatus.OK)
        for n in range(1000)
    }
    source.update(orders)
    with monkeypatch.context() as patch:
        patch.delitem(globals(), "Order")
        assert source.save(path) == target.load(path) == len(orders)
    assert dict(target.items()) == orders


def test_keys_that_stay_are_listed_and_saved_whole_beside_a_writer_and_resizes(new_cache, path):
    cache, keys, laps = new_cache("2MB"), [f"stay:{n}" for n in range(1500)], shared_numbers(2)
    cache.update({key: sealed(key, 0, 20) for key in keys})

    def write():
        rng = random.Random(1)
        for laps[0] in itertools.count(1):
            for key in keys:
                cache.set(key, sealed(key, laps[0], rng.randrange(500)))
                cache.set(f"go:{key}", 0)

    def resize():
        for laps[1] in itertools.count(1):
            cache.resize(f"{2 + laps[1] % 2}MB", segments=1 << laps[1] % 3)

    with Children() as children:
        others = children.start(write), children.start(resize)
        while min(laps) < 30 and not any(child.done() for child in others):
            cache.delete_prefix("go:")
            assert sorted(cache.keys("stay:")) == sorted(keys)
            cache.save(path)
            with path.open("rb") as file:
                saved = [each for each in read_records(file) if each.key.startswith("stay:")]
            assert sorted(each.key for each in saved) == sorted(keys)
            assert all(unseal(each.key, each.data) <= laps[0] for each in saved)
        for child in others:
            child.kill()
