/* Follows references as the garbage collector does. An object belongs to the value once the walk
 * has met every reference to it, which never happens to a class, a module or a registered object.
 */
#include "arrays.h"

struct walk {
    PyTypeObject *array_type;
    PyObject *owned;    /* A list, which grows while it is gone through. */
    PyObject *meetings; /* By address, how often each object with several references was met. */
};

/* Returns how often the object has now been met, or -1. */
static Py_ssize_t count_meeting(struct walk *walk, PyObject *object) {
    PyObject *address = PyLong_FromVoidPtr(object);
    PyObject *before = address ? PyDict_GetItemWithError(walk->meetings, address) : NULL;
    Py_ssize_t count = before ? PyLong_AsSsize_t(before) + 1 : 1;
    PyObject *after = PyErr_Occurred() ? NULL : PyLong_FromSsize_t(count);
    if (!after || PyDict_SetItem(walk->meetings, address, after) < 0)
        count = -1;
    Py_XDECREF(after);
    Py_XDECREF(address);
    return count;
}

static int meet(PyObject *object, void *argument) {
    struct walk *walk = argument;
    if (PyType_Check(object) ||
        !(PyObject_IS_GC(object) || PyObject_TypeCheck(object, walk->array_type)))
        return 0;
    Py_ssize_t count = Py_REFCNT(object) == 1 ? 1 : count_meeting(walk, object);
    if (count < 0)
        return -1;
    return count == Py_REFCNT(object) ? PyList_Append(walk->owned, object) : 0;
}

static bool freeze_owned(struct walk *walk) {
    for (Py_ssize_t index = 0; index < PyList_GET_SIZE(walk->owned); index++) {
        PyObject *object = PyList_GET_ITEM(walk->owned, index);
        if (PyObject_IS_GC(object) && Py_TYPE(object)->tp_traverse(object, meet, walk) < 0)
            return false;
        if (PyObject_TypeCheck(object, walk->array_type)) {
            PyObject *result = PyObject_CallMethod((PyObject *)walk->array_type, "setflags", "OO",
                                                   object, Py_False);
            if (!result)
                return false;
            Py_DECREF(result);
        }
    }
    return true;
}

/* NULL, with no exception, if no array can exist yet. */
static PyObject *loaded_array_type(void) {
    PyObject *numpy = PyDict_GetItemString(PyImport_GetModuleDict(), "numpy");
    PyObject *type = numpy && PyModule_Check(numpy)
                         ? PyDict_GetItemString(PyModule_GetDict(numpy), "ndarray")
                         : NULL;
    return type && PyType_Check(type) ? Py_NewRef(type) : NULL;
}

bool arrays_freeze(PyObject *value) {
    struct walk walk = {.array_type = (PyTypeObject *)loaded_array_type()};
    if (!walk.array_type)
        return true;
    walk.owned = Py_BuildValue("[O]", value);
    walk.meetings = walk.owned ? PyDict_New() : NULL;
    bool frozen = walk.meetings && freeze_owned(&walk);
    Py_XDECREF(walk.meetings);
    Py_XDECREF(walk.owned);
    Py_DECREF(walk.array_type);
    return frozen;
}
