/* Short copies and the test for ASCII, inline because most strings are a few bytes long. */
#ifndef SHM_TEXT_H
#define SHM_TEXT_H

#include "engine/hash.h"

SHM_INLINE void copy_bytes(uint8_t *into, const uint8_t *from, size_t length) {
    if (length > 32) {
        memcpy(into, from, length);
    } else if (length >= 16) {
        memcpy(into, from, 16);
        memcpy(into + length - 16, from + length - 16, 16);
    } else if (length >= 8) {
        memcpy(into, from, 8);
        memcpy(into + length - 8, from + length - 8, 8);
    } else if (length >= 4) {
        memcpy(into, from, 4);
        memcpy(into + length - 4, from + length - 4, 4);
    } else if (length) {
        into[0] = from[0];
        into[length / 2] = from[length / 2];
        into[length - 1] = from[length - 1];
    }
}

SHM_INLINE bool bytes_are_ascii(const uint8_t *bytes, size_t length) {
    const uint64_t high_bits = UINT64_C(0x8080808080808080);
    if (length < 8)
        return !length || !(load_short(bytes, length) & high_bits);
    uint64_t __attribute__((vector_size(16))) wide = {load64(bytes + length - 8), 0}, next;
    size_t index = 0;
    for (; index + 16 <= length; index += 16) {
        memcpy(&next, bytes + index, 16);
        wide |= next;
    }
    uint64_t rest = index + 8 <= length ? load64(bytes + index) : 0;
    return !((wide[0] | wide[1] | rest) & high_bits);
}

#endif
