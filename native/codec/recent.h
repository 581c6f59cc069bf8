/* The strings, Decimals and UUIDs that one decoding has made lately, by their bytes.
 *
 * Rows repeat a status, a currency or a foreign key. The repeats then share one object, which
 * saves both time and memory. Only what is immutable and equal to itself may be shared. */
#ifndef SHM_RECENT_H
#define SHM_RECENT_H

#include "span.h"

#define RECENT_CELLS 256

struct recent {
    uint64_t used[RECENT_CELLS / 64]; /* A bit for each cell. The other cells hold garbage. */
    struct recent_cell {
        PyObject *object;
        const uint8_t *bytes;
        uint64_t hash;
        size_t length;
    } cells[RECENT_CELLS];
};

SHM_INLINE void recent_init(struct recent *recent) { memset(recent->used, 0, sizeof recent->used); }

/* A new reference to the object of that type and these bytes, which `make` makes if need be. */
SHM_INLINE PyObject *recent_or_new(struct recent *recent, const void *type, struct span span,
                                   PyObject *(*make)(const void *, struct span),
                                   const void *context) {
    uint64_t hash = span_hash(span), index = hash / (UINT64_MAX / RECENT_CELLS + 1);
    uint64_t *word = &recent->used[index / 64], bit = UINT64_C(1) << index % 64;
    struct recent_cell *cell = &recent->cells[index];
    PyObject *old = *word & bit ? cell->object : NULL;
    if (old && cell->hash == hash && cell->length == span.length && Py_TYPE(old) == type &&
        bytes_equal(cell->bytes, span.bytes, span.length))
        return Py_NewRef(old);
    PyObject *made = make(context, span);
    if (likely(made)) {
        *cell = (struct recent_cell){Py_NewRef(made), span.bytes, hash, span.length};
        *word |= bit;
        Py_XDECREF(old);
    }
    return made;
}

SHM_INLINE void recent_release(struct recent *recent) {
    for (size_t word = 0; word < RECENT_CELLS / 64; word++)
        for (uint64_t bits = recent->used[word]; bits; bits &= bits - 1)
            Py_DECREF(recent->cells[64 * word + (size_t)__builtin_ctzll(bits)].object);
}

#endif
