"""The C code for plain trees agrees with the msgpack package."""

import contextlib

import msgpack
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from shmcache import CorruptCache
from shmcache._raw import RawCache
from shmcache.layout import Encoding

SEEDED = settings(
    derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
SCALARS = (
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**63 - 1)
    | st.floats(allow_nan=False)
    | st.text()
    | st.binary()
)
TREES = st.recursive(
    SCALARS, lambda items: st.lists(items) | st.dictionaries(st.text(), items), max_leaves=30
)


def assert_same_as_msgpack(cache, tree):
    cache.set("tree", [tree])
    assert RawCache(cache).read_raw("tree")[:2] == (Encoding.MSGPACK, msgpack.packb([tree]))
    assert repr(cache.get("tree")) == repr([tree])


@SEEDED
@given(tree=TREES)
def test_any_plain_tree_packs_as_msgpack_does(cache, tree):
    assert_same_as_msgpack(cache, tree)


def test_numbers_at_each_change_of_width(cache):
    edges = [sign * 2**bits + step for bits in range(63) for sign in (1, -1) for step in (-1, 0, 1)]
    assert_same_as_msgpack(cache, [*edges, 2**63 - 1, -(2**63)])


@pytest.mark.parametrize("length", [0, 1, 15, 16, 31, 32, 255, 256, 65535, 65536])
def test_lengths_at_each_change_of_width(new_cache, length):
    fields = {str(number): None for number in range(length)}
    tree = ["a" * length, "é" * length, b"b" * length, [0] * length, fields, {"k" * length: 1}]
    assert_same_as_msgpack(new_cache("4MB"), tree)


@SEEDED
@given(tree=TREES, position=st.integers(0), byte=st.integers(0, 255))
def test_a_damaged_tree_is_refused_or_read_as_msgpack_reads_it(cache, tree, position, byte):
    data = bytearray(msgpack.packb([tree]))
    with pytest.raises(CorruptCache):
        RawCache(cache).decode(Encoding.MSGPACK, bytes(data[: position % len(data)]))
    data[position % len(data)] = byte
    with contextlib.suppress(CorruptCache):
        decoded = RawCache(cache).decode(Encoding.MSGPACK, bytes(data))
        assert repr(decoded) == repr(msgpack.unpackb(data, strict_map_key=False))


@pytest.mark.parametrize("data", [b"\xdd\xff\xff\xff\xff", b"\x91" * 100_000, b"\x81\x90\x00"])
def test_impossible_trees_are_refused(cache, data):
    with pytest.raises(CorruptCache):
        RawCache(cache).decode(Encoding.MSGPACK, data)
