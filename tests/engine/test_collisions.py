"""Keys that share one MurmurHash3 hash, built by running the hash's block step backwards."""

import struct

import mmh3
import pytest
from accounting import assert_sound

from shmcache import CacheFull

SEED = 1234
BYTES_KEY_SEED = SEED ^ 1
MASK = 2**64 - 1
C1, C2 = 0x87C37B91114253D5, 0x4CF5AD432745937F
BUCKET_PAIR_SLOTS = 16


def rotate(word, bits):
    word &= MASK
    return (word << bits | word >> (64 - bits)) & MASK


def divide(word, odd):
    return word * pow(odd, -1, 2**64) & MASK


def colliding_key(number):
    """The first block holds the number; the second brings the hash's state to (0, 0)."""
    low = high = BYTES_KEY_SEED
    low = (rotate(low ^ (rotate(number * C1, 31) * C2), 27) + high) * 5 + 0x52DCE729 & MASK
    high = (rotate(high, 31) + low) * 5 + 0x38495AB5 & MASK
    stirred_low = rotate(divide(-0x52DCE729, 5) - high, 64 - 27) ^ low
    stirred_high = rotate(divide(-0x38495AB5, 5), 64 - 31) ^ high
    return struct.pack(
        "<4Q",
        number,
        0,
        divide(rotate(divide(stirred_low, C2), 64 - 31), C1),
        divide(rotate(divide(stirred_high, C1), 64 - 33), C2),
    )


@pytest.fixture(scope="module")
def keys():
    keys = [colliding_key(number) for number in range(2000)]
    assert len({mmh3.hash128(key, BYTES_KEY_SEED) for key in keys}) == 1
    return keys


def test_each_colliding_key_has_its_own_value(new_cache, keys):
    cache = new_cache(hash_seed=SEED)
    cache.set_many({key: key for key in keys[:8]})
    assert cache.get_many(keys) == {key: key for key in keys[:8]}
    assert cache.delete(keys[8]) is False
    assert cache.pop(keys[0]) == keys[0]
    cache.rename(keys[1], keys[9])
    assert cache.get_many(keys) == {keys[9]: keys[1]} | {key: key for key in keys[2:8]}
    assert_sound(cache)


def test_a_flood_of_them_is_confined_to_two_buckets(new_cache, keys):
    """No probe looks further than those, so other keys cannot be slowed down."""
    cache = new_cache(hash_seed=SEED)
    cache.set_many(dict.fromkeys(range(1000), "bystander"))
    for key in keys:
        cache[key] = key
        assert cache[key] == key
    found = cache.get_many(keys)
    assert all(key == value for key, value in found.items())
    assert len(found) <= BUCKET_PAIR_SLOTS
    assert len(cache.get_many(range(1000))) >= 1000 - BUCKET_PAIR_SLOTS
    assert cache.stats().collisions >= len(keys) - BUCKET_PAIR_SLOTS
    assert_sound(cache)


def test_protected_ones_are_refused_rather_than_evicted(new_cache, keys):
    cache = new_cache(hash_seed=SEED, policy="noeviction")
    with pytest.raises(CacheFull):
        cache.set_many({key: key for key in keys})
    assert dict(cache.items()) == {key: key for key in keys[:BUCKET_PAIR_SLOTS]}
    cache.set_many(dict.fromkeys(range(1000), "bystander"))
    assert_sound(cache)


def test_they_do_not_collide_under_another_seed(new_cache, keys):
    cache = new_cache(hash_seed=SEED + 2)
    cache.set_many({key: key for key in keys})
    assert len(cache) == len(keys)
