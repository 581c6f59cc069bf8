/* Clocks that no mock reaches, and the switch to a clock that Python tells. See clocks.py. */
#include "call.h"

static PyObject *seconds_of(clockid_t clock) {
    struct timespec now;
    clock_gettime(clock, &now);
    return PyFloat_FromDouble((double)now.tv_sec + (double)now.tv_nsec * 1e-9);
}

static PyObject *monotonic(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(ignored)) {
    return seconds_of(CLOCK_MONOTONIC);
}

static PyObject *real_time(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(ignored)) {
    return seconds_of(CLOCK_REALTIME);
}

static PyObject *tell_time(PyObject *Py_UNUSED(module), PyObject *now_ms) {
    return call_tell_time(now_ms) ? Py_NewRef(Py_None) : NULL;
}

PyMethodDef clock_functions[] = {
    {"monotonic", monotonic, METH_NOARGS, NULL},
    {"real_time", real_time, METH_NOARGS, NULL},
    {"tell_time", tell_time, METH_O, NULL},
    {0},
};
