/* What happens between the attempts of a call. Python code and other threads may run here. */
#include "call.h"

#include "engine/lock.h"
#include "engine/process.h"
#include "engine/read.h"

bool call_refresh(struct call *call) {
    do {
        PyObject *result = PyObject_CallMethod((PyObject *)call->cache, "_refresh", NULL);
        if (!result)
            return false;
        Py_DECREF(result);
    } while (!call->cache->engine);
    call->engine = &call->cache->engine->core;
    call->now_ms = os_coarse_ms();
    return true;
}

bool call_enter_current(struct call *call) {
    bool entered = call_enter(call);
    while (entered && read_is_retired(call->engine))
        entered = call_refresh(call);
    return entered;
}

PyObject *call_fail(CacheObject *cache, int status, uint64_t detail) {
    PyObject *error = PyObject_CallMethod((PyObject *)cache, "_failure", "iK", status,
                                          (unsigned long long)detail);
    if (error)
        PyErr_SetObject((PyObject *)Py_TYPE(error), error);
    Py_XDECREF(error);
    return NULL;
}

static int wait_for_lock(struct call *call) {
    struct shm_segment *segment = call->engine->busy;
    uint64_t now_ms = os_monotonic_ms();
    if (!call->waiting_since_ms)
        call->waiting_since_ms = now_ms;
    uint64_t owner = word_get(&segment->control->lock);
    if (owner && (double)(now_ms - call->waiting_since_ms) >= call->cache->lock_timeout_s * 1000) {
        call_fail(call->cache, SHM_BUSY, process_pid(call->engine, owner));
        return SHM_CALLER;
    }
    PyObject *mapping = Py_NewRef(call->cache->engine);
    PyThreadState *thread = PyEval_SaveThread();
    lock_sleep(segment);
    PyEval_RestoreThread(thread);
    Py_DECREF(mapping);
    return PyErr_CheckSignals() < 0 ? SHM_CALLER : SHM_RETRY;
}

SHM_COLD int call_recover(struct call *call, int status) {
    if (PyErr_Occurred())
        return SHM_CALLER;
    if (status == SHM_BUSY)
        return wait_for_lock(call);
    if (status == SHM_MOVED)
        return call_refresh(call) ? SHM_RETRY : SHM_CALLER;
    if (status == SHM_TOO_LARGE || status == SHM_RING_FULL || status == SHM_SLOTS_FULL)
        word_bump(&call->engine->row->rejected);
    call_fail(call->cache, status, status == SHM_SYSTEM ? (uint64_t)errno : call->detail);
    return SHM_CALLER;
}
