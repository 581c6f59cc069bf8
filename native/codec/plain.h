/* MessagePack for plain trees: None, bool, 64-bit int, float, str, bytes, list, and dict with str
 * keys. The msgpack package reads and writes the same bytes, and takes every other value. It is
 * bypassed here because it cannot promise exact types, and is slower on small records. */
#ifndef SHM_PLAIN_H
#define SHM_PLAIN_H

#include "binding/binding.h"

/* Bytes. NULL with no exception if the tree is not plain, or packs to more than `limit`. */
PyObject *plain_pack(const struct module_state *state, PyObject *object, size_t limit);
/* NULL with no exception if the bytes are not what plain_pack writes. */
PyObject *plain_unpack(struct module_state *state, const uint8_t *bytes, size_t length);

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
