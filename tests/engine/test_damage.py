"""Damaged bytes in a live region: no crash and no hang, `check` tells, `clear` and `destroy` work.

Whatever touches a damaged region runs in a child, so that a crash or a hang fails one test.
"""

import contextlib
import mmap
import os
import random
import signal
import struct
import time

import builds
import pytest
from cli_support import files_of
from processes import Children, Flag, in_child, shared_numbers, wait_until
from situations import region_path, state_of

import shmcache
from shmcache import Cache, CacheFull, CacheNotFound, CorruptCache, LockTimeout, layout
from shmcache._region.header import Header
from shmcache.layout import CONTROL, HEADER, Book, Encoding, Phase

WORD = struct.Struct("<Q")
LOW = 0xFFFFFFFF
SEEDS = 12
VALUES = [b"b" * 40, "ascii", "café", 7, 2.5, None, {"a": [1]}, (1, {2}), b"long" * 400]
KEYS = [kind(number) for number in range(40) for kind in (int, str, lambda n: b"%d" % n)]


class Bytes:
    """A cache's region, mapped a second time."""

    def __init__(self, cache):
        with open(region_path(cache.name), "r+b") as file:
            self.view = memoryview(mmap.mmap(file.fileno(), 0))
        self.geometry = Header.read(cache.name, self.view).geometry

    def __getitem__(self, offset):
        return WORD.unpack_from(self.view, offset)[0]

    def __setitem__(self, offset, value):
        self.view[offset : offset + 8] = WORD.pack(value % 2**64)

    def control(self, field, segment=0):
        return self.geometry.segment_offset(segment) + CONTROL.offsets[field]

    def book(self, index):
        return self.control("books") + 8 * index

    def slots(self, segment=0, taken=True):
        start = self.geometry.segment_offset(segment) + self.geometry.slots_offset
        every = range(start, start + 8 * self.geometry.segment_slots, 8)
        return [slot for slot in every if bool(self[slot]) == taken]

    def entry(self, slot, segment=0):
        ring = self.geometry.segment_offset(segment) + self.geometry.ring_offset
        return ring + (self[slot] & LOW) * 8

    def spans(self, segment):
        """For each part of the region, the stretches of bytes that matter, as (start, length)."""
        g, start = self.geometry, self.geometry.segment_offset(segment)
        slots, lock = self.slots(segment), self.control("lock", segment)
        return {
            "fixed header": [(0, layout.FIXED_HEADER_BYTES)],
            "state": [(HEADER.offsets["state"], 16)],
            "counters and board": [(HEADER.offsets["next_row"], 1792)],
            "process table": [(g.rows_offset, 4 * layout.ROW.size)],
            "epochs": [(g.epochs_offset, g.epochs * 4)],
            "tail and head": [(start, 24)],
            "lock": [(lock, 16)],
            "intent": [(lock + 16, 8), (lock + 16, 256)],
            "hints": [(self.control("earliest_ms", segment), 48)],
            "books": [(self.control("books", segment), 8 * count) for count in (5, 216)],
            "taken slots": [(slot, 8) for slot in slots],
            "slot table": [(start + g.slots_offset, 8 * g.segment_slots)],
            "ghosts and hits": [(start + g.ghosts_offset, g.ring_offset - g.ghosts_offset)],
            "entry headers": [(self.entry(slot, segment), 16) for slot in slots],
            "keys and values": [(self.entry(slot, segment) + 16, 24) for slot in slots],
            "ring": [(start + g.ring_offset, g.ring_bytes)],
        }

    def damage(self, spans, rng):
        start, length = rng.choice(spans)
        length = min(length, len(self.view) - start)
        offset = start + rng.randrange(length // 8) * 8
        match rng.randrange(5):
            case 0 | 1:
                self[offset] ^= 1 << rng.randrange(64)
            case 2:
                self[offset] = rng.choice([0, 1, 2, 3, -1, LOW, self.geometry.ring_bytes // 8])
            case 3:
                self[offset] = rng.getrandbits(64)
            case 4:
                fill = rng.choice([bytes(length), b"\xff" * length, rng.randbytes(length)])
                self.view[start : start + length] = fill


PARTS = [
    *["fixed header", "state", "counters and board", "process table", "epochs", "tail and head"],
    *["lock", "intent", "hints", "books", "taken slots", "slot table", "ghosts and hits"],
    *["entry headers", "keys and values", "ring"],
]


def filled(name, seed):
    policy = layout.POLICIES[seed % len(layout.POLICIES)]
    cache = Cache(
        name, "256KB", segments=2, policy=policy, track_key_hits=True, hash_seed=seed,
        lock_timeout=0.01,
    )  # fmt: skip
    for number, key in enumerate(KEYS * 2):
        cache.set(key, VALUES[number % len(VALUES)], ttl=[None, 600][number % 2])
    return cache


def refusals(*more):
    """Damage may also look like a full segment, or like a value for another serializer."""
    return contextlib.suppress(
        CorruptCache, LockTimeout, CacheFull, shmcache.SerializerError, *more
    )


def use_keys(cache, rng):
    def incr(key):
        with contextlib.suppress(TypeError, OverflowError):
            cache.incr(key)

    def rename(key):
        with contextlib.suppress(shmcache.EntryTooLarge):
            cache.rename(key, rng.choice(KEYS))

    changes = [
        lambda key: cache.set(key, bytes(rng.randrange(12_000)), ttl=rng.choice([None, 600])),
        lambda key: cache.swap(key, rng.choice(VALUES)),
        lambda key: cache.transform(key, lambda old: 1),
        lambda key: cache.touch(key, rng.choice([None, 0.001, 600])),
        lambda key: cache.add(key, bytes(9000)),
        cache.pop,
        incr,
        rename,
    ]
    for key in KEYS:
        for operation in (cache.get, cache.get_entry, cache.ttl, rng.choice(changes)):
            with refusals(KeyError):
                operation(key)


def use_whole(cache, path):
    for operation in (
        len,
        lambda cache: list(cache.items()),
        Cache.stats,
        Cache.check,
        Cache.purge_expired,
        lambda cache: cache.save(path),
    ):
        with refusals():
            operation(cache)


def assert_clear_mends(cache):
    cache.clear()
    assert (len(cache), cache.check()) == (0, [])
    for number in range(60):
        cache["after"] = value = bytes([number]) * 5000
        assert cache["after"] == value
    assert cache.check() == []


def assert_destroy_removes(name):
    assert shmcache.destroy(name)
    assert not files_of(name)


def damaged(name, part, seed):
    print(f"seed {seed}", flush=True)
    rng, cache = random.Random(f"{part} {seed}"), filled(name, seed)
    region = Bytes(cache)
    spans = region.spans(seed % 2)
    assert list(spans) == PARTS
    for _ in range(rng.choice([1, 3, 20])):
        region.damage(spans[part], rng)
    return cache, rng


@pytest.mark.parametrize("part", PARTS)
def test_every_operation_survives_damage_and_clear_mends_it(name, part, tmp_path):
    def run():
        for seed in range(SEEDS):
            cache, rng = damaged(name, part, seed)
            use_whole(cache, tmp_path / "snapshot")
            use_keys(cache, rng)
            assert_clear_mends(cache)
            cache.destroy()

    in_child(run)


@pytest.mark.parametrize("part", PARTS)
def test_attach_and_resize_survive_damage_and_destroy_removes_it(name, part):
    def run():
        for seed in range(SEEDS, SEEDS + 4):
            cache, rng = damaged(name, part, seed)
            with refusals():
                cache.resize("300KB")
            cache.close()
            with refusals(CacheNotFound), Cache.attach(name, lock_timeout=0.01) as attached:
                use_keys(attached, rng)
            assert_destroy_removes(name)

    in_child(run)


def test_workers_survive_damage_that_happens_while_they_work(name):
    cache, rng = filled(name, 0), random.Random(0)
    region, rounds, stop = Bytes(cache), shared_numbers(2), Flag()
    spans = [
        spans
        for segment in range(2)
        for part, spans in region.spans(segment).items()
        if part not in ("fixed header", "state")
    ]

    def work(index):
        while not stop:
            use_keys(cache, random.Random(rounds[index]))
            with refusals():
                cache.clear()
            rounds[index] += 1

    with Children() as children:
        workers = [children.start(work, index) for index in range(2)]
        while min(rounds) < 150 and not any(worker.done() for worker in workers):
            region.damage(rng.choice(spans), rng)
            time.sleep(0.0002)
        stop.set()
        for worker in workers:
            worker.result()
    in_child(assert_clear_mends, cache)


@pytest.mark.slow
@pytest.mark.parametrize("stray_head", [8, 1016, -8, -1016])
def test_a_head_damaged_before_a_move_never_copies_an_entry_onto_itself(
    new_cache, tmp_path_factory, stray_head
):
    directory = builds.shared(tmp_path_factory, builds.CRASH_POINTS)
    cache, kept = new_cache("256KB", segments=1), bytes(range(250)) * 4
    region = Bytes(cache)

    def fill(writes):
        """Returns how many writes came before the one that moved "kept", if one did."""
        cache.clear()
        cache["kept"] = kept  # Its entry is the ring's first 1,024 bytes.
        for done in range(writes):
            cache["busy"] = bytes(1000)
            if region[region.control("tail")] & LOW:
                return done

    def write():
        package = builds.switch_to(directory)
        attached = package.Cache.attach(cache.name)
        builds.arm(1, signal.SIGSTOP)  # It has measured the free space, and is about to move.
        with pytest.raises(package.CorruptCache):
            attached["busy"] = bytes(1000)

    fill(writes=fill(writes=1000))
    [(ring, ring_bytes)] = region.spans(0)["ring"]
    before = bytes(region.view[ring : ring + ring_bytes])
    with Children() as children:
        writer = children.start(write)
        wait_until(lambda: state_of(writer.pid) == "T")
        region[region.control("head")] = stray_head % ring_bytes // 8
        os.kill(writer.pid, signal.SIGCONT)
        writer.result()
    assert region.view[ring : ring + ring_bytes] == before
    assert cache["kept"] == kept


def test_a_region_of_nothing_but_noise_can_be_cleared(name):
    def run():
        cache = filled(name, 0)
        view = Bytes(cache).view
        view[:] = random.Random(0).randbytes(len(view))
        with pytest.raises(CorruptCache):
            cache.get(1)
        assert cache.check()
        assert_clear_mends(cache)

    in_child(run)


def flip(place, bits):
    def apply(region):
        region[place(region)] ^= bits

    return apply


def the_slot(region):
    return region.slots()[0]


def the_entry(region):
    return region.entry(the_slot(region))


def the_class(region):
    return next(region.book(i) for i in range(Book.CLASSES, 216) if region[region.book(i)])


def repeat_slot(region):
    region[the_slot(region) ^ 8] = region[the_slot(region)]


def move_slot(region):
    slot = the_slot(region)
    region[region.slots(taken=False)[-1]], region[slot] = region[slot], 0


def swap_segments(region):
    first, second, end = (region.geometry.segment_offset(index) for index in range(3))
    region.view[first:end] = bytes(region.view[second:end]) + bytes(region.view[first:second])


def shrink_class(region):
    region[the_class(region)] -= 1 << 32


def use_up_the_reserve(region):
    """Puts dead entries at the head until only 256 bytes are free."""
    ring = region.geometry.segment_offset(0) + region.geometry.ring_offset
    head, end = region[region.control("head")] * 8, region.geometry.ring_bytes - 256
    while head + 24 <= end:
        region[ring + head] = layout.SHAPE_DEAD
        head += 24
    region[region.control("head")] = head // 8


FAULTS = {
    "the header is damaged": flip(lambda r: HEADER.offsets["hash_seed"], 1),
    "impossible state": flip(lambda r: HEADER.offsets["state"], 0x40),
    "do not fit the ring": flip(lambda r: r.control("head"), 1 << 40),
    "at ring offset 0 claims": flip(the_entry, 1 << 30),
    "does not point to an entry": flip(the_slot, 1),
    "repeats a key": repeat_slot,
    "marked dead": flip(the_entry, layout.SHAPE_DEAD),
    "key of no known type": flip(the_entry, 3 << layout.SHAPE_KEY_TYPE_SHIFT),
    "value of no known encoding": flip(the_entry, 1 << 63),
    "key of another segment": swap_segments,
    "neither of its key's buckets": move_slot,
    "another key's tag": flip(the_slot, 1 << 40),
    "3 entries": flip(lambda r: r.book(Book.ENTRIES), 2),
    "inserts less removals": flip(lambda r: r.book(Book.EVICTIONS), 1),
    "live bytes": flip(lambda r: r.book(Book.LIVE_BYTES), 8),
    "bytes with a deadline": flip(lambda r: r.book(Book.TIMED_BYTES), 8),
    "hot bytes": flip(the_slot, layout.SLOT_HOT),
    "before the segment's earliest deadline": flip(lambda r: r.control("earliest_ms"), 1 << 47),
    "is miscounted": flip(the_class, 2),
    "larger than its size class": shrink_class,
    "not that of the largest size class": flip(lambda r: r.book(Book.RESERVE_BYTES), 8),
    "too few to move the largest entry": use_up_the_reserve,
}


@pytest.fixture
def one_entry(new_cache):
    """A cache of two segments whose only entry, "key", starts the first segment's ring."""
    for seed in range(64):
        cache = new_cache("256KB", segments=2, hash_seed=seed, lock_timeout=0.05)
        cache.set("key", bytes(1000), ttl=600)
        if cache.segment_stats()[0].entries:
            assert cache.check() == []
            return cache
    raise AssertionError("no seed puts the key in the first segment")


@pytest.mark.parametrize("report", FAULTS)
def test_check_reports_each_kind_of_damage(one_entry, report):
    def run():
        FAULTS[report](Bytes(one_entry))
        assert report in "\n".join(one_entry.check())
        assert_clear_mends(one_entry)

    in_child(run)


@pytest.mark.parametrize("encoding", [Encoding.INT, Encoding.FLOAT])
def test_transform_ends_on_a_number_of_the_wrong_length(one_entry, encoding):
    flip(the_entry, encoding << layout.SHAPE_ENCODING_SHIFT)(Bytes(one_entry))
    calls = []

    def once(old):
        assert not calls, "nothing else wrote the key, yet transform tries again"
        calls.append(old)

    with contextlib.suppress(CorruptCache):
        one_entry.transform("key", once)
    assert "no known encoding" in "".join(one_entry.check()) or one_entry["key"] is None


def test_clear_mends_the_record_of_the_lock_file(one_entry):
    flip(lambda r: HEADER.offsets["lock_inode"], 1 << 40)(Bytes(one_entry))
    assert one_entry.check() == ["the header is damaged"]
    one_entry.clear()
    one_entry["key"] = 1
    assert in_child(read_key, one_entry.name, method="spawn") == 1


def read_key(name):
    return Cache.attach(name)["key"]


def test_clear_frees_a_lock_that_names_the_caller(one_entry):
    region = Bytes(one_entry)
    region[region.control("lock")] = 1 << 32 | 1  # The first process of the first row.
    assert_clear_mends(one_entry)


def test_a_lock_that_names_another_live_process_times_out_and_destroy_works(one_entry):
    region = Bytes(one_entry)
    region[region.control("lock")] = 1 << 32 | 1

    def run():
        with pytest.raises(LockTimeout, match=f"process {os.getppid()} "):
            one_entry["key"] = 1
        assert one_entry["key"] == bytes(1000)
        assert_destroy_removes(one_entry.name)

    in_child(run)


def test_a_repair_never_reads_an_entry_at_an_unaligned_offset(new_cache):
    """Such a read can cross the end of the ring. Here it would only find nonsense."""
    cache = new_cache("256KB", segments=1)
    cache.update(dict.fromkeys(range(200), b"value"))
    region = Bytes(cache)

    def arm(done, total):
        if region[HEADER.offsets["state"]] & layout.STATE_PHASE_MASK == Phase.MIRRORING:
            region[region.control("commit_offset")] = CONTROL.offsets["spare"]
            region[region.control("commit_value")] = 0
            region[region.control("entry_offset")] = 1
            region[region.control("armed")] = 2  # A change in place.

    def run():
        cache.resize("512KB", progress=arm)
        assert cache.get_many(range(200)) == dict.fromkeys(range(200), b"value")

    in_child(run)
