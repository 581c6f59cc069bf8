/* Adds the types of this directory to the module, and makes the objects that they share. */
#include "binding/binding.h"

static PyObject *added_type(PyObject *module, PyType_Spec *spec) {
    PyObject *type = PyType_FromModuleAndSpec(module, spec, NULL);
    if (type && PyModule_AddType(module, (PyTypeObject *)type) < 0)
        Py_CLEAR(type);
    return type;
}

static PyObject *import_partial(void) {
    PyObject *partial;
    return import_name("functools", "partial", &partial) ? partial : NULL;
}

static PyObject *make(PyObject *module, enum memo_object which) {
    static PyType_Spec *const specs[] = {&lease_spec, &shortcut_spec, &function_spec, &method_spec};
    static const char *const names[] = {"get_ident", "key",      "loader", "ttl",
                                        "stale_ttl", "max_wait", "copy"};
    switch (which) {
    case INNERMOST_LEASE:
        return PyContextVar_New("shmcache_lease", NULL);
    case PARTIAL:
        return import_partial();
    case THREADING:
        return PyImport_ImportModule("threading");
    default:
        return which <= METHOD_TYPE ? added_type(module, specs[which])
                                    : PyUnicode_InternFromString(names[which - NAME_GET_IDENT]);
    }
}

int memo_exec(PyObject *module, struct memo_state *state) {
    for (enum memo_object which = 0; which < MEMO_OBJECTS; which++) {
        state->objects[which] = make(module, which);
        if (!state->objects[which])
            return -1;
    }
    return 0;
}

int memo_traverse(struct memo_state *state, visitproc visit, void *arg) {
    for (int which = 0; which < MEMO_OBJECTS; which++)
        Py_VISIT(state->objects[which]);
    return 0;
}

void memo_clear(struct memo_state *state) {
    for (int which = 0; which < MEMO_OBJECTS; which++)
        Py_CLEAR(state->objects[which]);
}
