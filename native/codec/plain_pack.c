/* Packs a plain tree. It runs no Python code, so the tree cannot change underneath it. */
#include "plain.h"

struct output {
    uint8_t *bytes;
    size_t length;
    size_t room;
    size_t limit;
    uint8_t local[1024];
};

static bool grow(struct output *out, size_t needed) {
    size_t room = u64_min(u64_max(needed, 2 * out->room), out->limit);
    if (needed > room)
        return false;
    uint8_t *bytes = PyMem_Realloc(out->bytes == out->local ? NULL : out->bytes, room);
    if (!bytes) {
        PyErr_NoMemory();
        return false;
    }
    if (out->bytes == out->local)
        memcpy(bytes, out->local, out->length);
    out->bytes = bytes;
    out->room = room;
    return true;
}

SHM_INLINE bool put_bytes(struct output *out, const void *bytes, size_t length) {
    if (unlikely(length > out->room - out->length) && !grow(out, out->length + length))
        return false;
    memcpy(out->bytes + out->length, bytes, length);
    out->length += length;
    return true;
}

/* A marker, then the number's low `width` bytes, big-endian. */
SHM_INLINE bool put_number(struct output *out, uint64_t marker, uint64_t number, size_t width) {
    uint8_t bytes[9] = {(uint8_t)marker};
    uint64_t swapped = width ? __builtin_bswap64(number << (64 - 8 * width)) : 0;
    memcpy(bytes + 1, &swapped, 8);
    return put_bytes(out, bytes, 1 + width);
}

/* The markers for lengths of one, two and four bytes are consecutive. */
SHM_INLINE bool put_length(struct output *out, uint64_t marker16, size_t length, bool has_8) {
    if (has_8 && length <= UINT8_MAX)
        return put_number(out, marker16 - 1, length, 1);
    return length <= UINT16_MAX ? put_number(out, marker16, length, 2)
                                : put_number(out, marker16 + 1, length, 4);
}

static bool put_int(struct output *out, PyObject *object) {
    int overflow;
    long long number = PyLong_AsLongLongAndOverflow(object, &overflow);
    uint64_t bits = (uint64_t)number;
    if (overflow)
        return false;
    if (number >= -32 && number < 128)
        return put_number(out, bits, 0, 0);
    if (number >= 0)
        return bits <= UINT32_MAX ? put_length(out, 0xcd, bits, true)
                                  : put_number(out, 0xcf, bits, 8);
    return number >= INT8_MIN    ? put_number(out, 0xd0, bits, 1)
           : number >= INT16_MIN ? put_number(out, 0xd1, bits, 2)
           : number >= INT32_MIN ? put_number(out, 0xd2, bits, 4)
                                 : put_number(out, 0xd3, bits, 8);
}

SHM_INLINE bool put_utf8(struct output *out, const void *bytes, size_t length) {
    return (length < 32 ? put_number(out, 0xa0 + length, 0, 0)
                        : put_length(out, 0xda, length, true)) &&
           put_bytes(out, bytes, length);
}

/* Encoding a surrogate would make an exception, which may start the collector. */
static bool has_surrogate(PyObject *text) {
    int kind = PyUnicode_KIND(text);
    const void *data = PyUnicode_DATA(text);
    for (Py_ssize_t index = 0; kind > 1 && index < PyUnicode_GET_LENGTH(text); index++)
        if (Py_UNICODE_IS_SURROGATE(PyUnicode_READ(kind, data, index)))
            return true;
    return false;
}

static bool put_str(struct output *out, PyObject *text) {
    if (likely(PyUnicode_IS_COMPACT_ASCII(text)))
        return put_utf8(out, (PyASCIIObject *)text + 1, (size_t)PyUnicode_GET_LENGTH(text));
    if ((size_t)PyUnicode_GetLength(text) > out->limit || has_surrogate(text))
        return false;
    PyObject *utf8 = PyUnicode_AsUTF8String(text);
    bool done = utf8 && put_utf8(out, PyBytes_AS_STRING(utf8), (size_t)PyBytes_GET_SIZE(utf8));
    Py_XDECREF(utf8);
    return done;
}

static bool put(struct output *out, PyObject *object, int depth_left) {
    PyTypeObject *type = Py_TYPE(object);
    if (type == &PyUnicode_Type)
        return put_str(out, object);
    if (type == &PyLong_Type)
        return put_int(out, object);
    if (type == &PyDict_Type && depth_left) {
        size_t count = (size_t)PyDict_GET_SIZE(object);
        PyObject *key, *item;
        bool done =
            count < 16 ? put_number(out, 0x80 + count, 0, 0) : put_length(out, 0xde, count, false);
        for (Py_ssize_t position = 0; done && PyDict_Next(object, &position, &key, &item);)
            done = PyUnicode_CheckExact(key) && put_str(out, key) && put(out, item, depth_left - 1);
        return done;
    }
    if (type == &PyList_Type && depth_left) {
        size_t count = (size_t)PyList_GET_SIZE(object);
        bool done =
            count < 16 ? put_number(out, 0x90 + count, 0, 0) : put_length(out, 0xdc, count, false);
        for (Py_ssize_t index = 0; done && index < PyList_GET_SIZE(object); index++)
            done = put(out, PyList_GET_ITEM(object, index), depth_left - 1);
        return done;
    }
    if (type == &PyFloat_Type)
        return put_number(out, 0xcb, load64((uint8_t *)&((PyFloatObject *)object)->ob_fval), 8);
    if (type == &PyBytes_Type) {
        size_t length = (size_t)PyBytes_GET_SIZE(object);
        return put_length(out, 0xc5, length, true) &&
               put_bytes(out, PyBytes_AS_STRING(object), length);
    }
    if (type == &PyBool_Type)
        return put_number(out, object == Py_True ? 0xc3 : 0xc2, 0, 0);
    return object == Py_None && put_number(out, 0xc0, 0, 0);
}

PyObject *plain_pack(const struct module_state *state, PyObject *object, size_t limit) {
    struct output out;
    out.bytes = out.local;
    out.length = 0;
    out.room = u64_min(sizeof out.local, limit);
    out.limit = limit;
    PyObject *packed = put(&out, object, state->max_depth)
                           ? PyBytes_FromStringAndSize((char *)out.bytes, (Py_ssize_t)out.length)
                           : NULL;
    if (out.bytes != out.local)
        PyMem_Free(out.bytes);
    return packed;
}
