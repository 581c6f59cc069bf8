/* UTF-8 is checked by a state machine with no branches, which text that mixes scripts would
 * mispredict. A state is a shift count: shifting a byte's word by it leaves the next state in the
 * low six bits. */
#include "text.h"

#include "engine/hash.h"

#define STATE_MASK 63

/* No move leads out of MALFORMED, and every move not listed leads to it. */
enum state {
    MALFORMED = 0,
    WHOLE = 6,
    NEEDS_ONE = 12,
    NEEDS_TWO = 18,
    NEEDS_THREE = 24,
    AFTER_E0 = 30,
    AFTER_F0 = 36,
    AFTER_F4 = 42,
};

static uint64_t moves[256];

static void allow(enum state from, unsigned first, unsigned last, enum state to) {
    for (unsigned byte = first; byte <= last; byte++)
        moves[byte] |= (uint64_t)to << from;
}

static __attribute__((constructor)) void fill_moves(void) {
    allow(WHOLE, 0x00, 0x7f, WHOLE);
    allow(WHOLE, 0xc2, 0xdf, NEEDS_ONE);
    allow(WHOLE, 0xe0, 0xe0, AFTER_E0);
    allow(WHOLE, 0xe1, 0xef, NEEDS_TWO);
    allow(WHOLE, 0xf0, 0xf0, AFTER_F0);
    allow(WHOLE, 0xf1, 0xf3, NEEDS_THREE);
    allow(WHOLE, 0xf4, 0xf4, AFTER_F4);
    allow(NEEDS_ONE, 0x80, 0xbf, WHOLE);
    allow(NEEDS_TWO, 0x80, 0xbf, NEEDS_ONE);
    allow(NEEDS_THREE, 0x80, 0xbf, NEEDS_TWO);
    allow(AFTER_E0, 0xa0, 0xbf, NEEDS_ONE);
    allow(AFTER_F0, 0x90, 0xbf, NEEDS_TWO);
    allow(AFTER_F4, 0x80, 0x8f, NEEDS_TWO);
}

bool is_utf8(const uint8_t *bytes, uint64_t length) {
    uint64_t state = WHOLE, index = 0;
    for (; index + 8 <= length; index += 8) {
        if ((state & STATE_MASK) == WHOLE && !(load64(bytes + index) & HIGH_BITS))
            continue;
#pragma GCC unroll 8
        for (unsigned step = 0; step < 8; step++)
            state = moves[bytes[index + step]] >> (state & STATE_MASK);
    }
    for (; index < length; index++)
        state = moves[bytes[index]] >> (state & STATE_MASK);
    return (state & STATE_MASK) == WHOLE;
}
