/* One call into the engine for a handle: following the name, waiting for locks, raising errors.
 * The engine may be another one on each attempt, so an attempt keeps nothing from the last. */
#ifndef SHM_CALL_H
#define SHM_CALL_H

#include "binding.h"

/* How long a handle trusts that its name still leads to its region. */
#define RECHECK_MS 1000

struct call {
    CacheObject *cache;
    uint64_t detail; /* For the message: an entry's bytes, or an encoding. */
    struct shm_engine *engine;
    uint64_t now_ms;
    uint64_t waiting_since_ms;
};

/* Has Python check the name, rejoin after a fork, or raise CacheClosed. */
bool call_refresh(struct call *call);
/* For an engine that is not fresh by the wall clock. */
bool call_recheck(struct call *call);
/* Sets the wall clock to a Python int. */
bool call_tell_time(PyObject *now_ms);
/* Returns SHM_RETRY to go again, or SHM_CALLER with an exception set. */
int call_recover(struct call *call, int status);
/* Raises what Cache._failure makes of a status. Returns NULL. */
PyObject *call_fail(CacheObject *cache, int status, uint64_t detail);

/* What `checked_ms` is set to. Where time is told, this is never near the wall clock, so every
 * call leaves its fast path for call_recheck, which asks Python the time before taking any lock. */
SHM_INLINE uint64_t check_time_ms(void) {
    return os_wall.is_told ? (UINT64_C(1) << 63) + os_monotonic_ms() : os_second_ms();
}

SHM_INLINE bool engine_is_fresh(const EngineObject *engine, uint64_t now_ms) {
    return engine && now_ms - engine->core.checked_ms < RECHECK_MS;
}

SHM_INLINE bool call_enter(struct call *call) {
    call->now_ms = os_coarse_ms();
    if (unlikely(!engine_is_fresh(call->cache->engine, call->now_ms)))
        return call_recheck(call);
    call->engine = &call->cache->engine->core;
    return true;
}

/* Enters a region that is not retired, for calls that only look at its header. */
bool call_enter_current(struct call *call);

/* Leaves SHM_OK or SHM_NO in `status`, or SHM_CALLER with an exception set. */
#define CALL_RUN(call, status, attempt)                                                            \
    do {                                                                                           \
        (status) = call_enter(&(call)) ? (attempt) : SHM_CALLER;                                   \
        if (likely((status) >= 0))                                                                 \
            break;                                                                                 \
        (status) = call_recover(&(call), (status));                                                \
    } while ((status) == SHM_RETRY)

#endif
