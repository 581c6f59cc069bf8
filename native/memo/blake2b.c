/* The digest of a long key. Like the rest of the format, it takes words to be little-endian. */
#include "blake2b.h"

#include <stdbool.h>

#include "engine/hash.h"

#define BLOCK_BYTES 128
/* The parameter block's first word: a depth of 1, a fan-out of 1, and the digest's length. */
#define PARAMETERS (0x01010000 | DIGEST_BYTES)

static const uint64_t initial[8] = {0x6a09e667f3bcc908, 0xbb67ae8584caa73b, 0x3c6ef372fe94f82b,
                                    0xa54ff53a5f1d36f1, 0x510e527fade682d1, 0x9b05688c2b3e6c1f,
                                    0x1f83d9abfb41bd6b, 0x5be0cd19137e2179};

static const uint8_t schedule[10][16] = {
    {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15},
    {14, 10, 4, 8, 9, 15, 13, 6, 1, 12, 0, 2, 11, 7, 5, 3},
    {11, 8, 12, 0, 5, 2, 15, 13, 10, 14, 3, 6, 7, 1, 9, 4},
    {7, 9, 3, 1, 13, 12, 11, 14, 2, 6, 5, 10, 4, 0, 15, 8},
    {9, 0, 5, 7, 2, 4, 10, 15, 14, 1, 11, 12, 6, 8, 3, 13},
    {2, 12, 6, 10, 0, 11, 8, 3, 4, 13, 7, 5, 15, 14, 1, 9},
    {12, 5, 1, 15, 14, 13, 4, 10, 0, 7, 6, 3, 9, 2, 8, 11},
    {13, 11, 7, 14, 12, 1, 3, 9, 5, 0, 15, 4, 8, 6, 2, 10},
    {6, 15, 14, 9, 11, 3, 0, 8, 12, 2, 13, 7, 1, 4, 10, 5},
    {10, 2, 8, 4, 7, 6, 1, 5, 15, 11, 9, 14, 3, 12, 13, 0},
};

SHM_INLINE void half_mix(uint64_t *a, uint64_t *b, uint64_t *c, uint64_t *d, uint64_t word,
                         int first_turn, int second_turn) {
    *a += word + *b;
    *d = rotate(*d ^ *a, 64 - first_turn);
    *c += *d;
    *b = rotate(*b ^ *c, 64 - second_turn);
}

/* The state is a square of words. Steps 0 to 3 mix its columns, and 4 to 7 its diagonals. */
SHM_INLINE void mix(uint64_t *square, int step, const uint8_t *block, const uint8_t *order) {
    int slant = step / 4;
    uint64_t *a = square + step % 4, *b = square + 4 + (step + slant) % 4,
             *c = square + 8 + (step + 2 * slant) % 4, *d = square + 12 + (step + 3 * slant) % 4;
    half_mix(a, b, c, d, load64(block + 8 * order[2 * step]), 32, 24);
    half_mix(a, b, c, d, load64(block + 8 * order[2 * step + 1]), 16, 63);
}

static void compress(uint64_t state[8], const uint8_t *block, uint64_t bytes_so_far, bool is_last) {
    uint64_t square[16];
    memcpy(square, state, sizeof initial);
    memcpy(square + 8, initial, sizeof initial);
    square[12] ^= bytes_so_far;
    square[14] ^= is_last ? UINT64_MAX : 0;
#pragma GCC unroll 96
    for (int step = 0; step < 12 * 8; step++)
        mix(square, step % 8, block, schedule[step / 8 % 10]);
#pragma GCC unroll 8
    for (int index = 0; index < 8; index++)
        state[index] ^= square[index] ^ square[index + 8];
}

void blake2b_digest(const uint8_t *bytes, size_t length, uint8_t digest[DIGEST_BYTES]) {
    uint64_t state[8];
    uint8_t last[BLOCK_BYTES] = {0};
    size_t done = 0;
    memcpy(state, initial, sizeof initial);
    state[0] ^= PARAMETERS;
    for (; length - done > BLOCK_BYTES; done += BLOCK_BYTES)
        compress(state, bytes + done, done + BLOCK_BYTES, false);
    memcpy(last, bytes + done, length - done);
    compress(state, last, length, true);
    memcpy(digest, state, DIGEST_BYTES);
}
