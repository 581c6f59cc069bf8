/* Shortcut: a memoized function, whose hits on ints and plain strings run no Python code.
 *
 * It makes the same keys as _call_keys.py, and passes every other call on. */
#include "binding.h"

#include <string.h>
#include <structmember.h>

/* MAX_ARGUMENTS_LENGTH in _call_keys.py. */
#define MAX_ARGUMENTS_LENGTH 200

/* The constructor's arguments; _native.pyi describes them. */
enum { PREFIX, TAILS, GET, MISSING, LOAD, GENERAL, PARTS };

typedef struct {
    PyObject ob_base;
    vectorcallfunc vectorcall;
    PyObject *parts; /* A tuple. */
    PyObject *dict;
    PyObject *weak_references;
} ShortcutObject;

struct text {
    size_t length;
    char bytes[MAX_ARGUMENTS_LENGTH];
};

static bool is_ascii(PyObject *object) {
    return PyUnicode_CheckExact(object) && PyUnicode_IS_COMPACT_ASCII(object);
}

static size_t length_of(PyObject *ascii) { return (size_t)PyUnicode_GET_LENGTH(ascii); }

static bool append(struct text *text, const void *bytes, size_t length) {
    if (length > sizeof text->bytes - text->length)
        return false;
    memcpy(text->bytes + text->length, bytes, length);
    text->length += length;
    return true;
}

static bool append_int(struct text *text, PyObject *object) {
    int overflow;
    long long number = PyLong_AsLongLongAndOverflow(object, &overflow);
    uint64_t magnitude = number < 0 ? -(uint64_t)number : (uint64_t)number;
    char digits[20], *const end = digits + sizeof digits, *start = end;
    do
        *--start = (char)('0' + magnitude % 10);
    while (magnitude /= 10);
    if (number < 0)
        *--start = '-';
    return !overflow && append(text, start, (size_t)(end - start));
}

static bool append_argument(struct text *text, PyObject *object) {
    if (PyLong_CheckExact(object))
        return append_int(text, object);
    return is_ascii(object) && append(text, "\"", 1) &&
           append(text, PyUnicode_1BYTE_DATA(object), length_of(object)) &&
           !memchr(PyUnicode_1BYTE_DATA(object), '"', length_of(object)) && append(text, "\"", 1);
}

static bool append_call(struct text *text, PyObject *tails, PyObject *const *args,
                        Py_ssize_t count) {
    PyObject *tail = count < PyTuple_GET_SIZE(tails) ? PyTuple_GET_ITEM(tails, count) : Py_None;
    if (!is_ascii(tail))
        return false;
    for (Py_ssize_t index = 0; index < count; index++)
        if ((index && !append(text, ",", 1)) || !append_argument(text, args[index]))
            return false;
    return !length_of(tail) || append(text, PyUnicode_1BYTE_DATA(tail), length_of(tail));
}

static PyObject *make_key(PyObject *prefix, const struct text *text) {
    PyObject *key = PyUnicode_New((Py_ssize_t)(length_of(prefix) + text->length + 1), 127);
    if (key) {
        Py_UCS1 *out = PyUnicode_1BYTE_DATA(key);
        memcpy(out, PyUnicode_1BYTE_DATA(prefix), length_of(prefix));
        memcpy(out + length_of(prefix), text->bytes, text->length);
        out[length_of(prefix) + text->length] = ')';
    }
    return key;
}

static PyObject *call_load(PyObject *load, PyObject *key, PyObject *const *args, Py_ssize_t count) {
    PyObject *all = PyTuple_New(count + 1);
    if (!all)
        return NULL;
    for (Py_ssize_t index = 0; index <= count; index++)
        PyTuple_SET_ITEM(all, index, Py_NewRef(index ? args[index - 1] : key));
    PyObject *value = PyObject_Call(load, all, NULL);
    Py_DECREF(all);
    return value;
}

static PyObject *shortcut_call(PyObject *self, PyObject *const *args, size_t flags,
                               PyObject *kwnames) {
    PyObject **parts = &PyTuple_GET_ITEM(((ShortcutObject *)self)->parts, 0);
    Py_ssize_t count = PyVectorcall_NARGS(flags);
    struct text text;
    text.length = 0;
    if (kwnames || !is_ascii(parts[PREFIX]) || !append_call(&text, parts[TAILS], args, count))
        return PyObject_Vectorcall(parts[GENERAL], args, flags, kwnames);
    PyObject *key = make_key(parts[PREFIX], &text);
    if (!key)
        return NULL;
    PyObject *value = PyObject_Vectorcall(parts[GET], (PyObject *[]){key, parts[MISSING]}, 2, NULL);
    if (value == parts[MISSING]) {
        Py_DECREF(value);
        value = call_load(parts[LOAD], key, args, count);
    }
    Py_DECREF(key);
    return value;
}

static PyObject *shortcut_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(kwargs)) {
    if (PyTuple_GET_SIZE(args) != PARTS || !PyTuple_Check(PyTuple_GET_ITEM(args, TAILS)))
        return PyErr_Format(PyExc_TypeError, "Shortcut() takes six arguments, the second a tuple");
    ShortcutObject *self = (ShortcutObject *)type->tp_alloc(type, 0);
    if (self) {
        self->vectorcall = shortcut_call;
        self->parts = Py_NewRef(args);
    }
    return (PyObject *)self;
}

/* There is no tp_clear: every cycle goes through a dict or a cell, which the collector clears. */
static int shortcut_traverse(ShortcutObject *self, visitproc visit, void *arg) {
    Py_VISIT(Py_TYPE(self));
    Py_VISIT(self->parts);
    Py_VISIT(self->dict);
    return 0;
}

static void shortcut_dealloc(ShortcutObject *self) {
    PyTypeObject *type = Py_TYPE(self);
    PyObject_GC_UnTrack(self);
    if (self->weak_references)
        PyObject_ClearWeakRefs((PyObject *)self);
    Py_XDECREF(self->parts);
    Py_XDECREF(self->dict);
    type->tp_free(self);
    Py_DECREF(type);
}

/* As a function does, it binds to an instance, and is pickled and copied by name. */
static PyObject *shortcut_bind(PyObject *self, PyObject *instance, PyObject *Py_UNUSED(owner)) {
    return instance && instance != Py_None ? PyMethod_New(self, instance) : Py_NewRef(self);
}

static PyObject *shortcut_reduce(PyObject *self, PyObject *Py_UNUSED(ignored)) {
    return PyObject_GetAttrString(self, "__qualname__");
}

static PyObject *shortcut_repr(ShortcutObject *self) {
    return PyObject_Repr(PyTuple_GET_ITEM(self->parts, GENERAL));
}

static PyMethodDef methods[] = {
    {"__reduce__", shortcut_reduce, METH_NOARGS, NULL},
    {0},
};

static PyMemberDef members[] = {
    {"__vectorcalloffset__", T_PYSSIZET, offsetof(ShortcutObject, vectorcall), READONLY, NULL},
    {"__dictoffset__", T_PYSSIZET, offsetof(ShortcutObject, dict), READONLY, NULL},
    {"__weaklistoffset__", T_PYSSIZET, offsetof(ShortcutObject, weak_references), READONLY, NULL},
    {0},
};

static PyGetSetDef properties[] = {
    {"__dict__", PyObject_GenericGetDict, PyObject_GenericSetDict, NULL, NULL},
    {0},
};

PyType_Spec shortcut_spec = {
    .name = "shmcache._native.Shortcut",
    .basicsize = sizeof(ShortcutObject),
    .flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_GC | Py_TPFLAGS_HAVE_VECTORCALL |
             Py_TPFLAGS_IMMUTABLETYPE,
    .slots =
        (PyType_Slot[]){
            {Py_tp_new, shortcut_new},
            {Py_tp_call, PyVectorcall_Call},
            {Py_tp_traverse, shortcut_traverse},
            {Py_tp_dealloc, shortcut_dealloc},
            {Py_tp_descr_get, shortcut_bind},
            {Py_tp_repr, shortcut_repr},
            {Py_tp_methods, methods},
            {Py_tp_members, members},
            {Py_tp_getset, properties},
            {0},
        },
};
