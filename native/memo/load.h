/* The two usual ends of a read through a loader, without Python: a hit, and a miss that no one else
 * is loading. Waiting, refreshing and replacing are left to shmcache/_memo/loads.py. */
#ifndef SHM_LOAD_H
#define SHM_LOAD_H

#include "binding/binding.h"

struct load_options {
    uint64_t ttl_ms; /* How long a result is stored, its stale time included. 0 is for ever. */
    uint64_t stale_ms;
    int copy;
};

/* LOOKUP_FAILED has set an exception. A value that cannot be decoded is LOOKUP_MISS. */
enum lookup { LOOKUP_FAILED, LOOKUP_MISS, LOOKUP_FRESH, LOOKUP_STALE };

/* Counts a hit or a miss. `key_object` is the same key, and needed only without `copy`. */
enum lookup load_look_up(CacheObject *cache, const struct load_options *options,
                         struct shm_key *key, PyObject *key_object, PyObject **value);
/* For an entry with that deadline. */
enum lookup load_freshness(const struct load_options *options, uint64_t deadline_ms);

/* Calls `function` under the key's lease, and stores and returns its result. NULL without an
 * exception means that nothing was done, because the lease is taken or the key has an entry. */
PyObject *load_alone(CacheObject *cache, const struct load_options *options, PyObject *key,
                     PyObject *function, FAST_ARGUMENTS);

PyObject *cache_get_or_load(CacheObject *self, FAST_ARGUMENTS);
PyObject *cache_get_or_await(CacheObject *self, FAST_ARGUMENTS);

#endif
