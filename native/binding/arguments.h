/* Python arguments as the engine wants them: keywords, keys and TTLs. A false return has set an
 * exception. */
#ifndef SHM_ARGUMENTS_H
#define SHM_ARGUMENTS_H

#include "keys.h"

#define MAX_PARAMETERS 6

struct signature {
    const char *name;
    int required;
    int positional;
    const char *parameters[MAX_PARAMETERS + 1];
};

/* Fills `into` with borrowed references, and NULL for what was left out. */
bool arguments_parse(const struct signature *signature, FAST_ARGUMENTS,
                     PyObject *into[MAX_PARAMETERS]);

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
