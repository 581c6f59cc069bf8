"""Code that runs in the middle of an encoding or decoding may change anything, and harms nothing.

Each container is stored as it was at one instant. `.ci/sanitize` runs these too.
"""

import dataclasses
import gc
import sys
from collections import Counter, OrderedDict, defaultdict, deque
from datetime import UTC, datetime, timedelta, tzinfo

import numpy
import pytest
from object_samples import Box, HalfSlotted, Model, Pair, deeply

from shmcache.codec import pack, unpack

LIMIT = 1 << 20
PLAIN = datetime(2024, 1, 1, tzinfo=UTC)


class Meddler(tzinfo):
    """UTC, but the encoder's question runs `action`, once."""

    action = None

    def utcoffset(self, moment):
        action, self.action = self.action, None
        if action:
            action()
        return timedelta(0)


class Crate(Box):
    pass


def fresh(number):
    """Objects that nothing else refers to, so that emptying their container frees them."""
    return [f"item {number}" * 1000, {"number": 1000.5 + number}]


def clear_attributes(value):
    for name in ("first", "second", "item", "__pydantic_extra__", "__pydantic_fields_set__"):
        if hasattr(value, name):
            object.__delattr__(value, name)


def clear(container):
    container.clear()


def replace(mapping):
    mapping.clear()
    mapping.update(dict.fromkeys(range(1000), 0))


CASES = {
    "list emptied": (lambda at: [fresh(0), at, fresh(1)], clear),
    "list grown": (lambda at: [1, at, fresh(1)], lambda items: items.extend(range(1000))),
    "dict emptied": (lambda at: {"a": fresh(0), "b": at, "c" * 99: fresh(1)}, clear),
    "dict replaced from its key": (lambda at: {1: 2, at: fresh(0), 3: fresh(1)}, replace),
    "set": (lambda at: {at, *(f"item {number}" for number in range(50))}, clear),
    "holder of a tuple": (lambda at: [(fresh(0), Pair(at, fresh(1)), fresh(2))], clear),
    "OrderedDict": (lambda at: OrderedDict(a=at, b=fresh(0)), replace),
    "defaultdict": (lambda at: defaultdict(list, a=at, b=fresh(0)), replace),
    "Counter": (lambda at: Counter({at: 1000, "b" * 99: 2000}), replace),
    "deque": (lambda at: deque([at, fresh(0)]), clear),
    "dataclass": (lambda at: HalfSlotted(at, fresh(0)), clear_attributes),
    "model": (lambda at: Model(item=at, other=fresh(0)), clear_attributes),
    "class": (lambda at: Box([at, Box(1)]), lambda box: setattr(box, "__class__", Crate)),
    "lender of an array": (lambda at: [numpy.arange(5000), at], clear),
    "large bytearray": (lambda at: [bytearray(b"x" * 9000), at], lambda items: items[0].clear()),
}


@pytest.mark.parametrize("case", CASES)
def test_a_container_that_changes_meanwhile_is_stored_as_it_was(cache, case):
    make, change = CASES[case]
    zone = Meddler()
    value = make(PLAIN.replace(tzinfo=zone))
    zone.action = lambda: change(value)
    cache["k"] = value
    assert zone.action is None
    assert deeply(cache["k"]) == deeply(make(PLAIN))


def test_the_cache_may_be_used_and_resized_in_the_middle_of_a_write(cache):
    zone = Meddler()

    def use():
        cache["inner"] = [fresh(1), Box(2)]
        cache.resize("2MB")

    zone.action = use
    cache["outer"] = [fresh(0), Box(PLAIN.replace(tzinfo=zone)), "after"]
    assert cache["outer"] == [fresh(0), Box(PLAIN), "after"]
    assert cache["inner"] == [fresh(1), Box(2)]


def test_a_memoryviews_bytes_cannot_be_freed_while_they_are_on_loan():
    zone, view = Meddler(), memoryview(bytearray(9000))
    zone.action = view.release
    with pytest.raises(BufferError):
        pack([view, PLAIN.replace(tzinfo=zone)], LIMIT)
    view.release()


@dataclasses.dataclass
class Key:
    number: int
    on_hash = staticmethod(lambda: None)

    def __hash__(self):
        Key.on_hash()
        return self.number


def test_an_ordered_dict_that_its_own_keys_change_is_an_error(monkeypatch):
    value = OrderedDict((Key(number), fresh(number)) for number in range(5))
    monkeypatch.setattr(Key, "on_hash", value.clear)
    # Which of the two is up to its own iterator.
    with pytest.raises((RuntimeError, KeyError)):
        pack(value, LIMIT)


def test_a_read_may_start_in_the_middle_of_another(monkeypatch):
    value = [{Key(number): Box("repeated") for number in range(3)}, "repeated"]
    outer, inner = pack(value, LIMIT), pack([Box({"other": "text"})] * 2, LIMIT)
    seen = []
    monkeypatch.setattr(Key, "on_hash", lambda: seen.append(unpack(inner)))
    assert unpack(outer) == value
    assert seen[:3] == [[Box({"other": "text"})] * 2] * 3


@pytest.mark.skipif(sys.version_info >= (3, 12), reason="allocating no longer starts the collector")
def test_the_collector_may_empty_a_value_at_any_allocation():
    def make():
        return [{1000, 2000}, OrderedDict(a=fresh(0)), Box({"b"}), deque([fresh(1)]), Model()]

    whole, thresholds, emptied = make(), gc.get_threshold(), 0
    for turn in range(20):
        value, calls = make(), []
        parts = [value[0], value[1], value[2].item, value[3], value]

        def empty(phase, _, parts=parts, calls=calls, turn=turn):
            calls.append([[], [], []])
            if len(calls) == turn + 1:
                while parts:
                    parts.pop().clear()

        gc.callbacks.append(empty)
        gc.set_threshold(1, 10**6)
        try:
            data = pack(value, LIMIT)
        except RuntimeError as error:  # Only an iterator can read a deque, and it has noticed.
            assert "deque mutated" in str(error)
            continue
        finally:
            gc.set_threshold(*thresholds)
            gc.callbacks.remove(empty)
        emptied += not parts
        for found, full in zip(unpack(data), whole, strict=False):
            assert found == full or not getattr(found, "item", found)
    assert emptied > 0
