/* Remembers plans, and notices when a reload or a redefinition has outdated one. */
#include "plans.h"

/* Then all are forgotten, so that classes which are made on the fly do not pile up. */
#define MAX_PLANS 8192

/* Follows the path from sys.modules through namespaces alone, so that nothing is imported. */
static bool is_current(PyObject *plan) {
    PyObject *path = plan_item(plan, PLAN_PATH);
    PyObject *found = PyDict_GetItem(PyImport_GetModuleDict(), PyTuple_GET_ITEM(path, 0));
    for (Py_ssize_t index = 1; found && index < PyTuple_GET_SIZE(path); index++) {
        PyObject *names = PyType_Check(found)     ? ((PyTypeObject *)found)->tp_dict
                          : PyModule_Check(found) ? PyModule_GetDict(found)
                                                  : NULL;
        found = names ? PyDict_GetItem(names, PyTuple_GET_ITEM(path, index)) : NULL;
    }
    return found == plan_item(plan, PLAN_NAMED);
}

/* Takes over the key, which may be NULL. */
static PyObject *find(struct codec *codec, PyObject *key, PyObject *make, PyObject *argument) {
    if (!key)
        return NULL;
    PyObject *plan = Py_XNewRef(PyDict_GetItemWithError(codec->plans, key));
    if (unlikely(!plan || !is_current(plan))) {
        Py_XSETREF(plan, PyObject_CallOneArg(make, argument));
        if (plan && PyDict_GET_SIZE(codec->plans) >= MAX_PLANS)
            PyDict_Clear(codec->plans);
        if (plan && PyDict_SetItem(codec->plans, key, plan) < 0)
            Py_CLEAR(plan);
    }
    Py_DECREF(key);
    return plan;
}

/* The plan keeps its subject alive, so no other object can take the address. */
PyObject *plan_to_write(struct codec *codec, PyObject *subject) {
    return find(codec, PyLong_FromVoidPtr(subject), codec->plan_to_write, subject);
}

PyObject *plan_to_read(struct codec *codec, const uint8_t *description, size_t length) {
    PyObject *key = PyBytes_FromStringAndSize((const char *)description, (Py_ssize_t)length);
    return find(codec, key, codec->plan_to_read, key);
}
