/* The module shmcache._native: its types, and what it borrows from Python. */
#include "keys.h"

#ifdef __GLIBC__
#define LIBC_NAME "glibc"
#else
#define LIBC_NAME "musl"
#endif

#define EACH_REFERENCE(action, state)                                                              \
    action(state->lock_file_type);                                                                 \
    action(state->claim_type);                                                                     \
    action(state->memory_type);                                                                    \
    action(state->engine_type);                                                                    \
    action(state->cache_type);                                                                     \
    action(state->raw_type);                                                                       \
    action(state->shortcut_type);                                                                  \
    action(state->entry_too_large);                                                                \
    action(state->parse_ttl);                                                                      \
    action(state->key_helpers);                                                                    \
    action(state->timedelta);                                                                      \
    action(state->codec_pack);                                                                     \
    action(state->codec_unpack)

static bool import_name(const char *module_name, const char *name, PyObject **into) {
    PyObject *module = PyImport_ImportModule(module_name);
    *into = module ? PyObject_GetAttrString(module, name) : NULL;
    Py_XDECREF(module);
    return *into;
}

static bool add_type(PyObject *module, PyType_Spec *spec, PyTypeObject **into) {
    *into = (PyTypeObject *)PyType_FromModuleAndSpec(module, spec, NULL);
    return *into && PyModule_AddType(module, *into) == 0;
}

static int module_exec(PyObject *module) {
    struct module_state *state = PyModule_GetState(module);
    PyObject *max_depth;
    if (!add_type(module, &lock_file_spec, &state->lock_file_type) ||
        !add_type(module, &claim_spec, &state->claim_type) ||
        !add_type(module, &memory_spec, &state->memory_type) ||
        !add_type(module, &engine_spec, &state->engine_type) ||
        !add_type(module, &cache_spec, &state->cache_type) ||
        !add_type(module, &raw_spec, &state->raw_type) ||
        !add_type(module, &shortcut_spec, &state->shortcut_type) ||
        !import_name("shmcache.errors", "EntryTooLarge", &state->entry_too_large) ||
        PyModule_AddFunctions(module, key_functions) < 0 ||
        !import_name("shmcache.units", "parse_ttl", &state->parse_ttl) ||
        !import_name("datetime", "timedelta", &state->timedelta) ||
        !import_name("shmcache.codec", "pack", &state->codec_pack) ||
        !import_name("shmcache.codec", "unpack", &state->codec_unpack) ||
        !import_name("shmcache.codec", "MAX_DEPTH", &max_depth))
        return -1;
    state->max_depth = (int)PyLong_AsLong(max_depth);
    Py_DECREF(max_depth);
    return PyErr_Occurred() ? -1 : PyModule_AddStringConstant(module, "LIBC", LIBC_NAME);
}

static int module_traverse(PyObject *module, visitproc visit, void *arg) {
    struct module_state *state = PyModule_GetState(module);
    EACH_REFERENCE(Py_VISIT, state);
    return 0;
}

static int module_clear(PyObject *module) {
    struct module_state *state = PyModule_GetState(module);
    EACH_REFERENCE(Py_CLEAR, state);
    for (int index = 0; index < FIELD_NAMES; index++)
        Py_CLEAR(state->field_names[index]);
    return 0;
}

static void module_free(void *module) { module_clear(module); }

PyModuleDef native_module = {
    .m_base = PyModuleDef_HEAD_INIT,
    .m_name = "shmcache._native",
    .m_doc = "The C engine. Private: use shmcache.Cache.",
    .m_size = sizeof(struct module_state),
    .m_methods = file_functions,
    .m_slots = (PyModuleDef_Slot[]){{Py_mod_exec, module_exec}, {0}},
    .m_traverse = module_traverse,
    .m_clear = module_clear,
    .m_free = module_free,
};

PyMODINIT_FUNC PyInit__native(void) { return PyModuleDef_Init(&native_module); }
