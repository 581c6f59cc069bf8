/* LockFile: this process's one descriptor of a cache's lock file. */
#include "binding.h"

static PyObject *lock_file_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(kwargs)) {
    const char *path;
    int create;
    if (!PyArg_ParseTuple(args, "sp", &path, &create))
        return NULL;
    LockFileObject *self = (LockFileObject *)type->tp_alloc(type, 0);
    if (self && !(self->file = os_lock_file_open(path, create))) {
        PyErr_SetFromErrnoWithFilename(PyExc_OSError, path);
        Py_CLEAR(self);
    }
    return (PyObject *)self;
}

static void lock_file_dealloc(LockFileObject *self) {
    PyTypeObject *type = Py_TYPE(self);
    if (self->file)
        os_lock_file_close(self->file);
    type->tp_free(self);
    Py_DECREF(type);
}

static PyObject *lock_file_fileno(LockFileObject *self, PyObject *Py_UNUSED(ignored)) {
    return PyLong_FromLong(self->file->fd);
}

static PyObject *lock_file_inode(LockFileObject *self, PyObject *Py_UNUSED(ignored)) {
    return PyLong_FromUnsignedLongLong(self->file->inode);
}

static PyObject *lock_file_intact(LockFileObject *self, PyObject *Py_UNUSED(ignored)) {
    return PyBool_FromLong(os_lock_file_intact(self->file));
}

static PyObject *lock_file_lock(LockFileObject *self, PyObject *byte) {
    uint64_t offset = PyLong_AsUnsignedLongLong(byte);
    if (PyErr_Occurred())
        return NULL;
    int taken = os_byte_lock(self->file, offset);
    return taken < 0 ? PyErr_SetFromErrno(PyExc_OSError) : PyBool_FromLong(taken);
}

static PyObject *lock_file_unlock(LockFileObject *self, PyObject *byte) {
    uint64_t offset = PyLong_AsUnsignedLongLong(byte);
    if (PyErr_Occurred())
        return NULL;
    os_byte_unlock(self->file, offset);
    Py_RETURN_NONE;
}

static PyMethodDef methods[] = {
    {"fileno", AS_METHOD(lock_file_fileno), METH_NOARGS, NULL},
    {"inode", AS_METHOD(lock_file_inode), METH_NOARGS, NULL},
    {"intact", AS_METHOD(lock_file_intact), METH_NOARGS, NULL},
    {"lock", AS_METHOD(lock_file_lock), METH_O, NULL},
    {"unlock", AS_METHOD(lock_file_unlock), METH_O, NULL},
    {0},
};

PyType_Spec lock_file_spec = {
    .name = "shmcache._native.LockFile",
    .basicsize = sizeof(LockFileObject),
    .flags = Py_TPFLAGS_DEFAULT,
    .slots =
        (PyType_Slot[]){
            {Py_tp_new, lock_file_new},
            {Py_tp_dealloc, lock_file_dealloc},
            {Py_tp_methods, methods},
            {0},
        },
};
