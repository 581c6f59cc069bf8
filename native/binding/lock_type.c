/* LockBase: the claim that a named lock holds. shmcache/_locks has the waiting.
 *
 * A signal handler may raise on entry to any Python function. Taking and releasing are therefore
 * here, where they are one step each, so that no exception leaves a `with` block locked. */
#include "claim_type.h"

typedef struct {
    PyObject ob_base;
    ClaimObject *claim; /* The last one taken, perhaps by an ancestor. NULL once it is released. */
} LockObject;

/* The set that keeps a hold alive when its program drops the lock. */
static PyObject *holds_of(ClaimObject *claim) {
    return ((struct module_state *)PyType_GetModuleState(Py_TYPE(claim)))->holds;
}

static PyObject *end_hold(LockObject *self) {
    ClaimObject *claim = self->claim;
    self->claim = NULL;
    claim_release(claim->file, &claim->claim);
    int status = PySet_Discard(holds_of(claim), (PyObject *)claim);
    Py_DECREF(claim);
    return status < 0 ? NULL : Py_NewRef(Py_None);
}

static PyObject *lock_take(LockObject *self, PyObject *object) {
    PyObject *module = PyType_GetModuleByDef(Py_TYPE(self), &native_module);
    if (!Py_IS_TYPE(object, ((struct module_state *)PyModule_GetState(module))->claim_type))
        return PyErr_Format(PyExc_TypeError, "expected a Claim");
    ClaimObject *claim = (ClaimObject *)object;
    PyObject *taken = claim_try(claim, NULL);
    if (taken != Py_True)
        return taken;
    if (self->claim) /* From before a fork, or of a cache that has been destroyed. */
        Py_XDECREF(end_hold(self));
    self->claim = (ClaimObject *)Py_NewRef(claim);
    if (PySet_Add(holds_of(claim), object) < 0)
        Py_CLEAR(taken);
    return taken;
}

static PyObject *lock_undo(LockObject *self, PyObject *claim) {
    return claim == (PyObject *)self->claim ? end_hold(self) : Py_NewRef(Py_None);
}

static PyObject *lock_end(LockObject *self, PyObject *Py_UNUSED(ignored)) {
    if (self->claim && claim_is_held(&self->claim->claim))
        return end_hold(self);
    return PyErr_Format(PyExc_RuntimeError,
                        "release of %R, which this process does not hold through this object; "
                        "release the object that was acquired",
                        self);
}

static PyObject *lock_exit(LockObject *self, PyObject *Py_UNUSED(exception)) {
    /* A child that was forked inside the block leaves it too, holding nothing. */
    bool inherited = self->claim && !claim_is_held(&self->claim->claim);
    return inherited ? Py_NewRef(Py_None) : lock_end(self, NULL);
}

static void lock_dealloc(LockObject *self) {
    PyTypeObject *type = Py_TYPE(self);
    Py_XDECREF(self->claim);
    type->tp_free(self);
    Py_DECREF(type);
}

static PyMethodDef methods[] = {
    {"_take", AS_METHOD(lock_take), METH_O, NULL},
    {"_undo", AS_METHOD(lock_undo), METH_O, NULL},
    {"release", AS_METHOD(lock_end), METH_NOARGS,
     "release($self, /)\n--\n\n"
     "End the hold that was taken through this object, by any of this process's threads."},
    {"__exit__", AS_METHOD(lock_exit), METH_VARARGS, NULL},
    {0},
};

PyType_Spec lock_spec = {
    .name = "shmcache._native.LockBase",
    .basicsize = sizeof(LockObject),
    .flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE,
    .slots =
        (PyType_Slot[]){
            {Py_tp_dealloc, lock_dealloc},
            {Py_tp_methods, methods},
            {0},
        },
};
