/* `pack` and `unpack`: the codec by itself, with no cache behind it. */
#include "binding.h"

static struct codec *codec_of(PyObject *module) {
    return &((struct module_state *)PyModule_GetState(module))->codec;
}

static PyObject *pack(PyObject *module, PyObject *args) {
    PyObject *object;
    Py_ssize_t limit;
    struct packed packed;
    struct shm_value value;
    if (!PyArg_ParseTuple(args, "On", &object, &limit) ||
        !codec_pack(codec_of(module), object, limit < 0 ? 0 : (size_t)limit, &packed, &value))
        return NULL;
    PyObject *bytes = value_as_bytes(&value);
    packed_release(&packed);
    return bytes;
}

static PyObject *unpack(PyObject *module, PyObject *args) {
    PyObject *data;
    if (!PyArg_ParseTuple(args, "S", &data))
        return NULL;
    return codec_unpack(codec_of(module), data, ENC_MSGPACK_EXT);
}

PyMethodDef codec_functions[] = {
    {"pack", pack, METH_VARARGS, NULL},
    {"unpack", unpack, METH_VARARGS, NULL},
    {0},
};
