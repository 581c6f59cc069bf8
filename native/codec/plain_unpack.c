/* Unpacks a plain tree from bytes that may be damaged, in memory proportional to their length. */
#include "plain.h"

struct input {
    const uint8_t *next;
    const uint8_t *end;
    size_t items_left; /* Each takes a byte at least, which bounds what containers may claim. */
    struct module_state *state;
};

SHM_INLINE const uint8_t *take(struct input *in, uint64_t length) {
    if (unlikely(length > (uint64_t)(in->end - in->next)))
        return NULL;
    in->next += length;
    return in->next - length;
}

static bool take_number(struct input *in, size_t width, uint64_t *number) {
    const uint8_t *bytes = take(in, width);
    if (bytes)
        *number = __builtin_bswap64(load_short(bytes, width)) >> (64 - 8 * width);
    return bytes;
}

static PyObject *new_str(const uint8_t *bytes, uint64_t length) {
    PyObject *text;
    if (length < 2 || !bytes_are_ascii(bytes, length)) {
        text = PyUnicode_DecodeUTF8((const char *)bytes, (Py_ssize_t)length, NULL);
        if (!text && PyErr_ExceptionMatches(PyExc_UnicodeDecodeError))
            PyErr_Clear();
    } else if ((text = PyUnicode_New((Py_ssize_t)length, 127))) {
        memcpy((PyASCIIObject *)text + 1, bytes, length);
    }
    return text;
}

/* Records repeat their field names, and a remembered one needs no allocation and no hashing. */
static PyObject *field_name(struct module_state *state, const uint8_t *bytes, uint64_t length) {
    uint64_t head = load_short(bytes, u64_min(length, 8));
    uint64_t tail = length > 8 ? load64(bytes + length - 8) : 0;
    PyObject **cell = &state->field_names[((head * HASH_C1 + tail) * HASH_C2 >> 32) % FIELD_NAMES];
    if (*cell && (uint64_t)PyUnicode_GET_LENGTH(*cell) == length &&
        !memcmp((PyASCIIObject *)*cell + 1, bytes, length))
        return Py_NewRef(*cell);
    PyObject *name = new_str(bytes, length);
    if (name && PyUnicode_IS_COMPACT_ASCII(name))
        Py_XSETREF(*cell, Py_NewRef(name));
    return name;
}

static PyObject *get(struct input *in, int depth_left);

static PyObject *get_str(struct input *in, uint64_t length) {
    const uint8_t *bytes = take(in, length);
    return bytes ? new_str(bytes, length) : NULL;
}

static PyObject *get_key(struct input *in) {
    if (in->next < in->end && *in->next > 0xa0 && *in->next < 0xc0) {
        uint64_t length = *in->next++ & 31u;
        const uint8_t *bytes = take(in, length);
        return bytes ? field_name(in->state, bytes, length) : NULL;
    }
    return get(in, 0);
}

static bool claim_items(struct input *in, uint64_t count, int depth_left) {
    if (!depth_left || count > in->items_left)
        return false;
    in->items_left -= count;
    return true;
}

static PyObject *get_list(struct input *in, uint64_t count, int depth_left) {
    PyObject *list = claim_items(in, count, depth_left) ? PyList_New((Py_ssize_t)count) : NULL;
    for (Py_ssize_t index = 0; list && index < (Py_ssize_t)count; index++) {
        PyObject *item = get(in, depth_left - 1);
        if (item)
            PyList_SET_ITEM(list, index, item);
        else
            Py_CLEAR(list);
    }
    return list;
}

static PyObject *get_dict(struct input *in, uint64_t count, int depth_left) {
    PyObject *dict = claim_items(in, 2 * count, depth_left) ? PyDict_New() : NULL;
    while (dict && count--) {
        PyObject *key = get_key(in), *item = key ? get(in, depth_left - 1) : NULL;
        if (!item || PyDict_SetItem(dict, key, item) < 0)
            Py_CLEAR(dict);
        Py_XDECREF(key);
        Py_XDECREF(item);
    }
    return dict;
}

/* Bytes of the number that follows each marker from 0xc0 on; 0 if it is not plain, or has none. */
static const uint8_t widths[32] = {0, 0, 0, 0, 1, 2, 4, 0, 0, 0, 0, 8, 1, 2, 4, 8,
                                   1, 2, 4, 8, 0, 0, 0, 0, 0, 1, 2, 4, 2, 4, 2, 4};

static PyObject *get(struct input *in, int depth_left) {
    const uint8_t *bytes = take(in, 1);
    uint64_t number;
    if (!bytes)
        return NULL;
    unsigned marker = *bytes;
    if (marker < 0x80 || marker >= 0xe0)
        return PyLong_FromLong((int8_t)marker);
    if (marker < 0x90)
        return get_dict(in, marker & 15, depth_left);
    if (marker < 0xa0)
        return get_list(in, marker & 15, depth_left);
    if (marker < 0xc0)
        return get_str(in, marker & 31);
    if (marker == 0xc0 || marker == 0xc2 || marker == 0xc3)
        return Py_NewRef(marker == 0xc0 ? Py_None : marker == 0xc2 ? Py_False : Py_True);
    unsigned width = widths[marker - 0xc0];
    if (!width || !take_number(in, width, &number))
        return NULL;
    if (marker >= 0xde)
        return get_dict(in, number, depth_left);
    if (marker >= 0xdc)
        return get_list(in, number, depth_left);
    if (marker >= 0xd9)
        return get_str(in, number);
    if (marker >= 0xd0)
        return PyLong_FromLongLong((int64_t)(number << (64 - 8 * width)) >> (64 - 8 * width));
    if (marker >= 0xcc)
        return PyLong_FromUnsignedLongLong(number);
    if (marker == 0xcb) {
        double real;
        memcpy(&real, &number, 8);
        return PyFloat_FromDouble(real);
    }
    bytes = take(in, number);
    return bytes ? PyBytes_FromStringAndSize((const char *)bytes, (Py_ssize_t)number) : NULL;
}

PyObject *plain_unpack(struct module_state *state, const uint8_t *bytes, size_t length) {
    struct input in = {bytes, bytes + length, length, state};
    PyObject *object = get(&in, state->max_depth);
    if (in.next != in.end)
        Py_CLEAR(object);
    return object;
}
