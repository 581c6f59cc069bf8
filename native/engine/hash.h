/* MurmurHash3, x64 128-bit variant (Austin Appleby's algorithm). Equal to mmh3.hash64, and never
 * reads outside the key. */
#ifndef SHM_HASH_H
#define SHM_HASH_H

#include <string.h>

#include "shared.h"

struct shm_hash {
    uint64_t low, high;
};

/* Of each byte in a word. None is set in ASCII. */
#define HIGH_BITS UINT64_C(0x8080808080808080)

SHM_INLINE uint64_t load64(const uint8_t *bytes) {
    uint64_t word;
    memcpy(&word, bytes, 8);
    return word;
}

SHM_INLINE uint64_t load32(const uint8_t *bytes) {
    uint32_t word;
    memcpy(&word, bytes, 4);
    return word;
}

/* 1 to 8 bytes as a little-endian number, by loads that overlap instead of a loop. */
SHM_INLINE uint64_t load_short(const uint8_t *bytes, size_t length) {
    if (length >= 4)
        return load32(bytes) | load32(bytes + length - 4) << (8 * (length - 4));
    return bytes[0] | (uint64_t)bytes[length / 2] << (8 * (length / 2)) |
           (uint64_t)bytes[length - 1] << (8 * (length - 1));
}

#define HASH_C1 UINT64_C(0x87c37b91114253d5)
#define HASH_C2 UINT64_C(0x4cf5ad432745937f)

SHM_INLINE uint64_t rotate(uint64_t word, int bits) { return word << bits | word >> (64 - bits); }
SHM_INLINE uint64_t stir_low(uint64_t word) { return rotate(word * HASH_C1, 31) * HASH_C2; }
SHM_INLINE uint64_t stir_high(uint64_t word) { return rotate(word * HASH_C2, 33) * HASH_C1; }

SHM_INLINE uint64_t avalanche(uint64_t word) {
    word = (word ^ word >> 33) * UINT64_C(0xff51afd7ed558ccd);
    word = (word ^ word >> 33) * UINT64_C(0xc4ceb9fe1a85ec53);
    return word ^ word >> 33;
}

SHM_INLINE struct shm_hash hash_bytes(const uint8_t *bytes, size_t length, uint32_t seed) {
    uint64_t low = seed, high = seed;
    size_t left = length;
    for (; left >= 16; left -= 16, bytes += 16) {
        low = (rotate(low ^ stir_low(load64(bytes)), 27) + high) * 5 + 0x52dce729;
        high = (rotate(high ^ stir_high(load64(bytes + 8)), 31) + low) * 5 + 0x38495ab5;
    }
    if (left > 8) {
        low ^= stir_low(load64(bytes));
        high ^= stir_high(load64(bytes + left - 8) >> (8 * (16 - left)));
    } else if (left) {
        low ^= stir_low(load_short(bytes, left));
    }
    low ^= length;
    high ^= length;
    low += high;
    high += low;
    low = avalanche(low);
    high = avalanche(high);
    low += high;
    return (struct shm_hash){low, high + low};
}

#endif
