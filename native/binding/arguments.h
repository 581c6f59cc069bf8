/* Python arguments as the engine wants them: keywords, keys and TTLs. A false return has set an
 * exception. */
#ifndef SHM_ARGUMENTS_H
#define SHM_ARGUMENTS_H

#include "keys.h"

#define MAX_PARAMETERS 6
/* A thousand years. */
#define MAX_TTL_S INT64_C(31557600000)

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
    int64_t seconds;
    if (!object || object == Py_Ellipsis)
        *ttl_ms = cache->default_ttl_ms;
    else if (PyLong_CheckExact(object) && as_int64(object, &seconds) && seconds > 0 &&
             seconds <= MAX_TTL_S)
        *ttl_ms = (uint64_t)seconds * 1000;
    else
        return ttl_parse_any(cache->state, object, ttl_ms);
    return true;
}

#endif
