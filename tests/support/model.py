"""A dict that predicts what a cache does. Each `do_` method runs one operation on both."""

import collections
import contextlib
import inspect
import itertools
from typing import NamedTuple

import pytest
from accounting import EVICTING, HOUR, VOLATILE, assert_sound, entry_bytes, expire
from processes import sealed

from shmcache import CacheFull, EntryTooLarge
from shmcache._raw import RawCache

KEYS = [
    *["", "1", b"1", 1, -(2**63), "é", "k" * 300],
    *(f"a:{number}" for number in range(12)),
    *(b"a:%d" % number for number in range(4)),
    *range(10, 20),
]
# A range stands for fresh bytes of that length. The largest is over the smallest cache's limit.
VALUES = [0, 41, 2.5, None, True, "text", b""] + [
    range(length) for length in (12, 100, 240, 3000, 9000, 15_000, 24_000, 33_000, 90_000)
]
# What each parameter of an operation may be, by its name.
CHOICES = {
    "key": KEYS,
    "target": KEYS,
    "keys": [KEYS[start::step] for start in range(4) for step in (3, 5, 11)],
    "value": VALUES,
    "ttl": [None, HOUR, 2 * HOUR],
    "delta": [1, -7, 0.5],
    "prefix": ["a:", "a:1", b"a:", "none"],
    "size": ["256KB", "300KB", "384KB"],
    "segments": [1, 2],
}
ABSENT = object()


class Item(NamedTuple):
    value: object
    ttl: int | None


def size_of(key, value):
    def length(part):
        if isinstance(part, str):
            return len(part.encode())
        if isinstance(part, bytes):
            return len(part)
        return 0 if part is None or isinstance(part, bool) else 8

    return entry_bytes(length(key), length(value))


def same(left, right):
    return type(left) is type(right) and left == right


def has_prefix(key, prefix):
    return type(key) is type(prefix) and key.startswith(prefix)


class Model:
    def __init__(self, cache, snapshot_path):
        self.cache = cache
        self.items = {}
        self.kept = {}  # By key: the item, and the object that a read without a copy gave for it.
        self.snapshot_path = snapshot_path
        self.serials = itertools.count()
        self.counts = collections.Counter()
        self.seen = collections.Counter()
        self.may_rewrite_evicted = False

    def run(self, operation, arguments):
        """Runs one step, then compares everything that the cache shows with the prediction."""
        if isinstance(arguments.get("value"), range):
            fresh = sealed("model", next(self.serials), len(arguments["value"]))
            arguments = {**arguments, "value": fresh}
        self.may_rewrite_evicted = False
        evictions = self.cache.stats().evictions
        getattr(self, f"do_{operation}")(**arguments)

        stats, stored = self.cache.stats(), dict(self.cache.items())
        vanished = [key for key in self.items if key not in stored]
        for key in vanished:
            assert not self.is_protected(self.items.pop(key)), f"lost protected key {key!r}"
        if self.may_rewrite_evicted:
            assert stats.evictions - evictions >= len(vanished)
        elif operation != "reset_stats":
            assert stats.evictions - evictions == len(vanished)
        self.seen["evictions"] += len(vanished)

        assert stored.keys() == self.items.keys()
        for key, item in self.items.items():
            assert same(stored[key], item.value), key
            assert self.hours_left(key) == item.ttl, key
        for counter in ("hits", "misses", "rejected"):
            assert getattr(stats, counter) == self.counts[counter], counter
        assert stats.used_bytes >= self.live_bytes()
        self.audit(stats)
        self.audit_kept()

    def audit_kept(self):
        """Reads every key without a copy, and uncounted, so that each step meets kept objects."""
        raw, before, self.kept = RawCache(self.cache), self.kept, {}
        for key in KEYS:
            value, *_ = raw.read(key, False, copy=False) or [ABSENT]
            assert same(value, self.value_of(key, ABSENT)), key
            if isinstance(value, bytes | str):
                self.kept[key] = self.items[key], value
                if key in before and before[key][0] is self.items[key]:
                    assert value is before[key][1], f"decoded {key!r} again"

    def audit(self, stats):
        assert self.cache.check() == []
        left = stats.deletes + stats.evictions + stats.expirations
        assert self.counts["entries"] + stats.sets - stats.overwrites - left == stats.entries

    def hours_left(self, key):
        left = self.cache.ttl(key)
        return left and round(left / HOUR) * HOUR

    def live_bytes(self):
        return sum(size_of(key, item.value) for key, item in self.items.items())

    def is_protected(self, item):
        policy = self.cache.policy
        return policy not in EVICTING and not (policy in VOLATILE and item.ttl)

    def protected_sizes(self):
        items = self.items.items()
        return [size_of(key, item.value) for key, item in items if self.is_protected(item)]

    def value_of(self, key, default=None):
        return self.items[key].value if key in self.items else default

    def count_read(self, key):
        self.counts["hits" if key in self.items else "misses"] += 1

    @contextlib.contextmanager
    def writing(self, key, value, ttl, source=None):
        """Stores the item in the model, unless the block is refused for a good reason."""
        needed = size_of(key, value)
        limit = entry_bytes(0, self.cache.max_entry_size)
        try:
            yield
        except EntryTooLarge:
            assert needed > limit
            self.counts["rejected"] += 1
        except CacheFull:
            assert self.cache.policy not in EVICTING
            assert key not in self.items or needed > size_of(key, self.items[key].value)
            staying = [*self.protected_sizes(), needed]
            if source is not None:
                staying.append(size_of(source, value))
            # The reserve is the largest entry, or an earlier one up to a quarter larger.
            ring_bytes = self.cache.stats().capacity_bytes / self.cache.segments
            assert sum(staying) + 1.25 * max(staying) > 0.99 * ring_bytes
            self.counts["rejected"] += 1
            self.seen["refusals"] += 1
        else:
            assert needed <= limit
            self.items[key] = Item(value, ttl)
            self.seen["written_bytes"] += needed

    @contextlib.contextmanager
    def declining(self, key, value):
        """For a conditional write that must not happen. An oversized one may raise instead."""
        try:
            yield
        except EntryTooLarge:
            assert size_of(key, value) > self.cache.max_entry_size
            self.counts["rejected"] += 1

    def do_get(self, key):
        assert same(self.cache.get(key, ABSENT), self.value_of(key, ABSENT))
        self.count_read(key)

    def do_get_without_a_copy(self, key):
        value = self.cache.get(key, ABSENT, copy=False)
        assert same(value, self.value_of(key, ABSENT))
        assert key not in self.kept or value is self.kept[key][1]
        self.count_read(key)

    def do_peek(self, key):
        assert same(self.cache.peek(key, ABSENT), self.value_of(key, ABSENT))
        assert (key in self.cache) == (key in self.items)

    def do_getitem(self, key):
        with self.key_error_unless_stored(key):
            assert same(self.cache[key], self.value_of(key))
        self.count_read(key)

    def key_error_unless_stored(self, key):
        return contextlib.nullcontext() if key in self.items else pytest.raises(KeyError)

    def do_get_many(self, keys):
        found = {key: self.value_of(key) for key in keys if key in self.items}
        assert self.cache.get_many(keys) == found
        for key in keys:
            self.count_read(key)

    def do_get_into(self, key):
        value, buffer = self.value_of(key, b""), bytearray(100_000)
        if not isinstance(value, bytes):
            return
        assert self.cache.get_into(key, buffer) == (len(value) if key in self.items else None)
        assert buffer.startswith(value)
        self.count_read(key)

    def do_get_entry(self, key):
        entry = self.cache.get_entry(key)
        if key not in self.items:
            assert entry is None
            return
        assert same(entry.key, key) and same(entry.value, self.value_of(key))
        assert (entry.expires_at is None) == (self.items[key].ttl is None)

    def do_key_hits(self, key):
        if key in self.items:
            before = self.cache.key_hits(key)
            self.do_get(key)
            assert self.cache.key_hits(key) == before + 1

    def do_iterate(self, prefix):
        assert collections.Counter(self.cache) == collections.Counter(self.items.keys())
        assert len(list(self.cache.values())) == len(self.items)
        matching = sorted(key for key in self.items if has_prefix(key, prefix))
        assert sorted(self.cache.keys(prefix)) == matching
        assert sorted(self.cache.items(prefix)) == [(key, self.value_of(key)) for key in matching]

    def do_set(self, key, value, ttl):
        with self.writing(key, value, ttl):
            assert self.cache.set(key, value, ttl) is None

    def do_setitem(self, key, value):
        with self.writing(key, value, None):
            self.cache[key] = value

    def do_add(self, key, value, ttl):
        writes = key not in self.items
        with self.writing(key, value, ttl) if writes else self.declining(key, value):
            assert self.cache.add(key, value, ttl) is writes

    def do_replace(self, key, value, ttl):
        writes = key in self.items
        with self.writing(key, value, ttl) if writes else self.declining(key, value):
            assert self.cache.replace(key, value, ttl) is writes

    def do_get_or_set(self, key, value, ttl):
        self.read_or_write(key, value, ttl, lambda: self.cache.get_or_set(key, value, ttl))

    def do_setdefault(self, key, value):
        self.read_or_write(key, value, None, lambda: self.cache.setdefault(key, value))

    def read_or_write(self, key, value, ttl, call):
        expected = self.value_of(key, value)
        self.count_read(key)
        with self.declining(key, value) if key in self.items else self.writing(key, value, ttl):
            assert same(call(), expected)

    def do_swap(self, key, value, ttl):
        with self.writing(key, value, ttl):
            assert same(self.cache.swap(key, value, ttl, ABSENT), self.value_of(key, ABSENT))

    def do_incr(self, key, delta, ttl):
        self.count(key, delta, ttl, lambda: self.cache.incr(key, delta, initial=5, ttl=ttl))

    def do_decr(self, key, delta, ttl):
        self.count(key, -delta, ttl, lambda: self.cache.decr(key, delta, initial=5, ttl=ttl))

    def count(self, key, change, ttl, call):
        old = self.items.get(key, Item(5, ttl))
        if type(old.value) in (int, float):
            with self.writing(key, old.value + change, old.ttl):
                assert same(call(), old.value + change)
        else:
            with pytest.raises(TypeError):
                call()

    def do_transform(self, key, value):
        old = self.items.get(key, Item(ABSENT, None))

        def change(current):
            assert same(current, old.value)
            return value

        with self.writing(key, value, old.ttl):
            assert same(self.cache.transform(key, change, ABSENT), value)

    def do_set_many(self, keys, value, ttl):
        self.write_each(keys, value, ttl, lambda batch: self.cache.set_many(batch, ttl))

    def do_update(self, keys, value):
        self.write_each(keys, value, None, self.cache.update)

    def write_each(self, keys, value, ttl, call):
        """A batch goes in order and stops at the first key that is refused."""
        self.may_rewrite_evicted = True
        sets, refusal = self.cache.stats().sets, None
        try:
            call(dict.fromkeys(keys, value))
        except (CacheFull, EntryTooLarge) as error:
            refusal = error
        stored = self.cache.stats().sets - sets
        assert (stored == len(keys)) == (refusal is None)
        for key in keys[:stored]:
            self.items[key] = Item(value, ttl)
        if refusal:
            with self.writing(keys[stored], value, ttl):
                raise refusal

    def do_touch(self, key, ttl):
        assert self.cache.touch(key, ttl) is (key in self.items)
        if key in self.items:
            self.items[key] = Item(self.value_of(key), ttl)

    def do_expire(self, key):
        if self.items.pop(key, None):
            expire(self.cache, key)

    def do_purge_expired(self):
        expired = len(self.cache) - len(self.items)
        assert self.cache.purge_expired() == expired
        assert self.cache.stats().used_bytes == self.live_bytes()

    def do_copy(self, key, target):
        with self.key_error_unless_stored(key):
            item = self.items.get(key, Item(None, None))
            with self.writing(target, *item, source=key):
                self.cache.copy(key, target)

    def do_rename(self, key, target):
        with self.key_error_unless_stored(key):
            item = self.items.get(key, Item(None, None))
            with self.writing(target, *item, source=key):
                self.cache.rename(key, target)
                del self.items[key]

    def do_delete(self, key):
        assert self.cache.delete(key) is (self.items.pop(key, None) is not None)

    def do_delitem(self, key):
        with self.key_error_unless_stored(key):
            del self.cache[key]
        self.items.pop(key, None)

    def do_pop(self, key):
        assert same(self.cache.pop(key, ABSENT), self.value_of(key, ABSENT))
        self.items.pop(key, None)

    def do_delete_many(self, keys):
        assert self.cache.delete_many(keys) == sum(key in self.items for key in keys)
        self.items = {key: item for key, item in self.items.items() if key not in keys}

    def do_delete_prefix(self, prefix):
        kept = {key: item for key, item in self.items.items() if not has_prefix(key, prefix)}
        assert self.cache.delete_prefix(prefix) == len(self.items) - len(kept)
        self.items = kept

    def do_clear(self):
        assert self.cache.clear() is None
        self.items.clear()

    def do_reset_stats(self):
        if not self.counts["entries"]:
            assert_sound(self.cache)
        self.cache.reset_stats()
        self.counts = collections.Counter(entries=len(self.cache))

    def do_resize(self, size, segments):
        before = self.cache.size, self.cache.segments
        try:
            self.cache.resize(size, segments=segments)
        except CacheFull:
            assert sum(self.protected_sizes()) > 30_000
            assert (self.cache.size, self.cache.segments) == before
        else:
            assert (self.cache.size, self.cache.segments) == (int(size[:-2]) * 1024, segments)

    def do_save_and_load(self, key):
        """Loading brings back what was saved, so the deletion in between is undone."""
        self.may_rewrite_evicted = True
        if self.live_bytes() < self.cache.stats().capacity_bytes / self.cache.segments / 2:
            assert self.cache.save(self.snapshot_path) == len(self.items)
            self.cache.delete(key)
            self.kept.clear()
            assert self.cache.load(self.snapshot_path) == len(self.items)


# Each operation's name, and its parameters' names.
OPERATIONS = {
    name.removeprefix("do_"): list(inspect.signature(method).parameters)[1:]
    for name, method in vars(Model).items()
    if name.startswith("do_")
}
