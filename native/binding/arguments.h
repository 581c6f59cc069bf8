/* Python arguments as the engine wants them: keywords, keys and TTLs. A false return has set an
 * exception. */
#ifndef SHM_ARGUMENTS_H
#define SHM_ARGUMENTS_H

#include "binding.h"

#define MAX_PARAMETERS 4

struct signature {
    const char *name;
    int required;
    int positional;
    const char *parameters[MAX_PARAMETERS + 1];
};

/* Fills `into` with borrowed references, and NULL for what was left out. */
bool arguments_parse(const struct signature *signature, FAST_ARGUMENTS,
                     PyObject *into[MAX_PARAMETERS]);

/* Borrows from the Python object. Must not be copied, and needs key_release. */
struct key {
    struct shm_key core;
    PyObject *encoded;
    int64_t number;
};

bool key_parse_any(struct module_state *state, PyObject *object, struct key *key);

SHM_INLINE bool key_is_plain(PyObject *object) {
    return PyUnicode_CheckExact(object) && PyUnicode_IS_COMPACT_ASCII(object) &&
           PyUnicode_GET_LENGTH(object) <= SHM_MAX_KEY_BYTES;
}

SHM_INLINE struct shm_key key_from_plain(PyObject *object) {
    return (struct shm_key){.bytes = (const uint8_t *)((PyASCIIObject *)object + 1),
                            .length = (uint32_t)PyUnicode_GET_LENGTH(object),
                            .type = KEY_STR};
}

SHM_INLINE bool key_parse(struct module_state *state, PyObject *object, struct key *key) {
    key->encoded = NULL;
    if (unlikely(!key_is_plain(object)))
        return key_parse_any(state, object, key);
    key->core = key_from_plain(object);
    return true;
}

SHM_INLINE void key_release(struct key *key) { Py_XDECREF(key->encoded); }

/* Gives 0 for None. */
bool ttl_parse_any(struct module_state *state, PyObject *object, uint64_t *ttl_ms);

/* NULL and Ellipsis both mean that the caller gave none. */
SHM_INLINE bool ttl_parse(const CacheObject *cache, PyObject *object, uint64_t *ttl_ms) {
    if (object && object != Py_Ellipsis)
        return ttl_parse_any(cache->state, object, ttl_ms);
    *ttl_ms = cache->default_ttl_ms;
    return true;
}

#endif
