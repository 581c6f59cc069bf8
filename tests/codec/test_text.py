"""Text decodes as Python's own decoder has it, and repeats share an object only if that is safe."""

import itertools
import random
import sys
from decimal import Decimal
from uuid import UUID

import pytest
from value_samples import exactly

from shmcache import CorruptCache
from shmcache.codec import pack, unpack

EDGES = "\x00a\x7f\x80\xff\u0100\u07ff\u0800\ud7ff\ud800\udfff\ue000\uffff\U00010000\U0010ffff"
EDGE_BYTES = bytes.fromhex("41 80 8f 90 9f a0 bf c0 c1 c2 c3 c4 df e0 ed ef f0 f4 f5 f8 ff")


def assert_decodes_as_python_does(data):
    stored = b"\xd9%c%b" % (len(data), data)
    try:
        expected = data.decode("utf-8", "surrogatepass")
    except UnicodeDecodeError:
        with pytest.raises(CorruptCache):
            unpack(stored)
    else:
        # Strings of different widths are unequal, whatever their characters.
        assert unpack(stored) == expected
        assert unpack(stored).isascii() == expected.isascii()


def test_each_width_of_character_at_each_place_in_a_word(cache):
    for first, second, gap in itertools.product(EDGES, EDGES, range(10)):
        text = "x" * gap + first + "y" * (17 - 2 * gap) + second
        assert_decodes_as_python_does(text.encode("utf-8", "surrogatepass"))
        for _ in range(2):  # The second time, the string has kept its UTF-8.
            cache.set_many({"alone": text, "nested": {text: [text]}})
            assert (cache["alone"], cache["nested"]) == (text, {text: [text]})


def test_bytes_that_are_nearly_utf_8():
    rng = random.Random(1)
    tails = [b"", b"\x80", b"\xbf\xbf", b"\x80\x80\x80", b"a"]
    for lead, second, tail in itertools.product(EDGE_BYTES, EDGE_BYTES, tails):
        before = "".join(rng.choices("abcdefgé設", k=rng.randrange(12))).encode()
        assert_decodes_as_python_does(before + bytes([lead, second]) + tail)


@pytest.mark.parametrize("item", ["active", "größe", "x" * 500, Decimal("1.50"), UUID(int=7)])
def test_repeats_within_one_read_are_one_object_that_nothing_else_holds(item):
    found = unpack(pack([item] * 100, 1 << 20))
    assert found[0] == item and len(set(map(id, found))) == 1
    found[1:] = [object()]
    first, held_once = map(sys.getrefcount, found)
    assert first == held_once


def test_lookalikes_stay_apart():
    same_ends = [f"the same start {number:03} the same end" for number in range(600)]
    digits = "1234567890123456"
    same_bytes = [digits, Decimal(digits), UUID(bytes=digits.encode())]
    value = [*same_ends, *same_bytes, Decimal("1.0"), Decimal("1.00"), "aaaa", "aaaaa"] * 2
    assert exactly(unpack(pack(value, 1 << 20))) == exactly(value)
    assert len(unpack(pack({Decimal("NaN"), Decimal("NaN")}, 100))) == 2
