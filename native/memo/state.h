/* Loading's and memoizing's share of the module's state. */
#ifndef SHM_MEMO_STATE_H
#define SHM_MEMO_STATE_H

#include <Python.h>

enum memo_object {
    LEASE_TYPE,
    SHORTCUT_TYPE,
    FUNCTION_TYPE,
    METHOD_TYPE,
    INNERMOST_LEASE, /* A context variable: the lease whose loader led to the running code. */
    PARTIAL,
    THREADING,
    NAME_GET_IDENT,
    NAME_KEY, /* From here on, the parameters of get_or_load. */
    NAME_LOADER,
    NAME_TTL,
    NAME_STALE_TTL,
    NAME_MAX_WAIT,
    NAME_COPY,
    MEMO_OBJECTS,
};

struct memo_state {
    PyObject *objects[MEMO_OBJECTS];
    struct LeaseObject *taken_leases;
};

extern PyType_Spec lease_spec, shortcut_spec, function_spec, method_spec;

/* Each returns as the module's function of that name does. */
int memo_exec(PyObject *module, struct memo_state *state);
int memo_traverse(struct memo_state *state, visitproc visit, void *arg);
void memo_clear(struct memo_state *state);

#endif
