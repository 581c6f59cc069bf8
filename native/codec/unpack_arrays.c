/* Decodes numpy's arrays. A large one stays in the bytes that were copied out of the region. */
#include "unpack.h"

/* numpy would ask another object for its `__index__`, and divide by the item size for a -1. */
static PyObject *get_shape(struct input *in) {
    PyObject *shape = get_exactly(in, &PyTuple_Type);
    for (Py_ssize_t axis = 0; shape && axis < PyTuple_GET_SIZE(shape); axis++) {
        PyObject *length = PyTuple_GET_ITEM(shape, axis);
        if (!PyLong_CheckExact(length) || PyLong_AsSsize_t(length) < 0)
            Py_CLEAR(shape);
    }
    return shape;
}

static bool take_block(struct input *in, struct span *block) {
    struct extension_item item;
    if (!take_extension(in, &item) || item.code != EXT_BLOCK || !item.payload.length ||
        item.payload.bytes[0] >= item.payload.length)
        return false;
    size_t skipped = 1u + item.payload.bytes[0];
    *block = (struct span){item.payload.bytes + skipped, item.payload.length - skipped};
    return true;
}

/* An array that lies in the data keeps all of it alive, so it must be a good part of it. */
static bool may_stay(const struct input *in, struct span block) {
    return PyByteArray_Check(in->data) && block.length >= LARGE_BYTES &&
           block.length >= (size_t)Py_SIZE(in->data) / 4 &&
           (uintptr_t)block.bytes % BLOCK_ALIGNMENT == 0;
}

static PyObject *new_array(struct input *in, PyObject *array_type, PyObject *shape, PyObject *dtype,
                           char order, struct span block) {
    const char *bytes = (const char *)block.bytes;
    bool stays = may_stay(in, block);
    PyObject *home = stays ? Py_NewRef(in->data)
                           : PyByteArray_FromStringAndSize(bytes, (Py_ssize_t)block.length);
    if (!home)
        return NULL;
    Py_ssize_t offset = stays ? bytes - PyByteArray_AS_STRING(home) : 0;
    PyObject *array =
        PyObject_CallFunction(array_type, "OOOnOC", shape, dtype, home, offset, Py_None, order);
    PyObject *size = array ? PyObject_GetAttr(array, in->codec->nbytes_name) : NULL;
    if (!size || PyLong_AsSize_t(size) != block.length)
        Py_CLEAR(array);
    Py_XDECREF(size);
    Py_DECREF(home);
    return array;
}

PyObject *get_ndarray(struct input *in, PyObject *array_type, PyObject *dtype_of_text) {
    struct span block;
    PyObject *text = get_exactly(in, &PyUnicode_Type);
    PyObject *dtype = text ? PyObject_CallOneArg(dtype_of_text, text) : NULL;
    PyObject *shape = dtype ? get_shape(in) : NULL;
    PyObject *is_fortran = shape ? get_exactly(in, &PyBool_Type) : NULL;
    PyObject *array = NULL;
    if (is_fortran && take_block(in, &block))
        array = new_array(in, array_type, shape, dtype, is_fortran == Py_True ? 'F' : 'C', block);
    Py_XDECREF(text);
    Py_XDECREF(dtype);
    Py_XDECREF(shape);
    Py_XDECREF(is_fortran);
    return array;
}
