/* Some of the bytes that are being decoded. */
#ifndef SHM_SPAN_H
#define SHM_SPAN_H

#include "codec.h"

struct span {
    const uint8_t *bytes;
    size_t length;
};

/* Of the first and last eight bytes, of which there is at least one. Its high bits are best. */
SHM_INLINE uint64_t span_hash(struct span span) {
    if (span.length <= 8)
        return load_short(span.bytes, span.length) * HASH_C2;
    return (load64(span.bytes) * HASH_C1 + load64(span.bytes + span.length - 8)) * HASH_C2;
}

#endif
