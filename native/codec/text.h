/* Short copies, inline because most strings are a few bytes long. */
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

#endif
