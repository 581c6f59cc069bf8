/* Decodes everyday objects. An instance is allocated and filled; its class's code is not asked. */
#include "plans.h"
#include "unpack.h"

/* A new reference to the plan of what is described here, or was before. */
static PyObject *get_plan(struct input *in, const struct extension_item *mention) {
    struct span payload = mention->payload;
    if (mention->code == EXT_CLASS_AGAIN || mention->code == EXT_MEMBER_AGAIN) {
        bool is_known = payload.length == 1 && payload.bytes[0] < in->plans.count;
        return is_known ? Py_NewRef(in->plans.items[payload.bytes[0]]) : NULL;
    }
    PyObject *plan = plan_to_read(in->codec, payload);
    if (plan && in->plans.count < MAX_NUMBERED && !stack_push(&in->plans, plan))
        Py_CLEAR(plan);
    return plan;
}

PyObject *get_member(struct input *in, const struct extension_item *mention) {
    PyObject *plan = get_plan(in, mention);
    bool is_member = plan && plan_layout(plan) == LAYOUT_MEMBER;
    PyObject *member = is_member ? Py_NewRef(plan_item(plan, PLAN_SUBJECT)) : NULL;
    Py_XDECREF(plan);
    return member;
}

static bool take_unset(struct input *in) {
    static const uint8_t unset[] = {0xc7, 0, EXT_UNSET};
    return in->end - in->next >= 3 && !memcmp(in->next, unset, 3) && take(in, 3);
}

/* Turns a model's bit for each field back into the set of their names. */
static bool expand_fields_set(PyObject *object, PyObject *plan) {
    PyObject *fields = plan_item(plan, PLAN_FIELDS);
    Py_ssize_t number = PyLong_AsSsize_t(plan_item(plan, PLAN_FIELDS_SET));
    PyObject **place = slot_place(object, PyTuple_GET_ITEM(plan_item(plan, PLAN_SLOTS), number));
    if (!*place || !PyLong_CheckExact(*place))
        return true;
    uint64_t bits = PyLong_AsUnsignedLongLong(*place);
    PyObject *names = PyErr_Occurred() ? NULL : PySet_New(NULL);
    for (Py_ssize_t index = 0; names && bits; index++, bits >>= 1)
        if (index == PyTuple_GET_SIZE(fields) ||
            (bits & 1 && PySet_Add(names, PyTuple_GET_ITEM(fields, index)) < 0))
            Py_CLEAR(names);
    Py_SETREF(*place, names);
    return names;
}

static bool refuse_layout(struct input *in, PyObject *plan) {
    return raise_made(PyObject_CallFunction(in->codec->unfit, "Os", plan_item(plan, PLAN_SUBJECT),
                                            "it has no place for a stored attribute"));
}

/* `dict` is NULL if the object has none. */
static bool fill_fields(struct input *in, PyObject *object, PyObject *dict, PyObject *plan) {
    PyObject *fields = plan_item(plan, PLAN_FIELDS), *slots = plan_item(plan, PLAN_SLOTS);
    for (Py_ssize_t index = 0; index < PyTuple_GET_SIZE(fields); index++) {
        if (unlikely(take_unset(in)))
            continue;
        PyObject *slot = PyTuple_GET_ITEM(slots, index), *item = get_value(in);
        if (!item)
            return false;
        if (slot != Py_None) {
            Py_XSETREF(*slot_place(object, slot), item);
            continue;
        }
        bool done = dict ? PyDict_SetItem(dict, PyTuple_GET_ITEM(fields, index), item) == 0
                         : refuse_layout(in, plan);
        Py_DECREF(item);
        if (!done)
            return false;
    }
    return true;
}

static bool fill_others(struct input *in, PyObject *dict, PyObject *plan) {
    if (!dict)
        return refuse_layout(in, plan);
    PyObject *filled = fill_mapping(in, Py_NewRef(dict));
    Py_XDECREF(filled);
    return filled && PyArg_ValidateKeywordArguments(dict);
}

static PyObject *get_record(struct input *in, PyObject *plan, size_t count) {
    PyTypeObject *type = (PyTypeObject *)plan_item(plan, PLAN_SUBJECT);
    size_t fields = (size_t)PyTuple_GET_SIZE(plan_item(plan, PLAN_FIELDS));
    bool has_dict = plan_item(plan, PLAN_SKIPPED) != Py_None;
    PyObject *object = count == fields || count == fields + 1 ? type->tp_alloc(type, 0) : NULL;
    PyObject *dict = object && has_dict ? PyObject_GenericGetDict(object, NULL) : NULL;
    bool done = object && (dict || !has_dict) && fill_fields(in, object, dict, plan) &&
                (count == fields || fill_others(in, dict, plan)) &&
                (plan_item(plan, PLAN_FIELDS_SET) == Py_None || expand_fields_set(object, plan));
    Py_XDECREF(dict);
    if (!done)
        Py_CLEAR(object);
    return object;
}

static PyObject *get_tuple(struct input *in, PyObject *plan, size_t count) {
    PyTypeObject *type = (PyTypeObject *)plan_item(plan, PLAN_SUBJECT);
#if PY_VERSION_HEX >= 0x030e0000
    /* A tuple remembers its hash, and only its own constructor knows how to start that. */
    PyObject *items = fill_tuple(in, PyTuple_New((Py_ssize_t)count));
    PyObject *arguments = items ? PyTuple_Pack(1, items) : NULL;
    PyObject *tuple = arguments ? PyTuple_Type.tp_new(type, arguments, NULL) : NULL;
    Py_XDECREF(items);
    Py_XDECREF(arguments);
    return tuple;
#else
    return fill_tuple(in, type->tp_alloc(type, (Py_ssize_t)count));
#endif
}

static PyObject *get_joined(struct input *in, PyObject *plan, size_t count) {
    PyObject *types = plan_item(plan, PLAN_PART_TYPES), *parts[MAX_PARTS], *object = NULL;
    size_t taken = 0;
    if (count != (size_t)PyTuple_GET_SIZE(types) || count > MAX_PARTS)
        return NULL;
    for (; taken < count; taken++) {
        parts[taken] = get_exactly(in, (PyTypeObject *)PyTuple_GET_ITEM(types, taken));
        if (!parts[taken])
            break;
    }
    if (taken == count)
        object = PyObject_Vectorcall(plan_item(plan, PLAN_JOIN), parts, count, NULL);
    while (taken)
        Py_DECREF(parts[--taken]);
    return object;
}

static PyObject *get_empty_mapping(struct input *in, PyObject *plan, size_t parts) {
    if (plan_item(plan, PLAN_JOIN) != Py_None)
        return get_joined(in, plan, parts);
    PyTypeObject *type = (PyTypeObject *)plan_item(plan, PLAN_SUBJECT);
    PyObject *no_arguments = parts ? NULL : PyTuple_New(0);
    PyObject *mapping = no_arguments ? PyDict_Type.tp_new(type, no_arguments, NULL) : NULL;
    Py_XDECREF(no_arguments);
    return mapping;
}

static PyObject *get_by_plan(struct input *in, PyObject *plan, size_t count) {
    switch (plan_layout(plan)) {
    case LAYOUT_RECORD:
        return get_record(in, plan, count);
    case LAYOUT_TUPLE:
        return get_tuple(in, plan, count);
    case LAYOUT_PARTS:
        return get_joined(in, plan, count);
    case LAYOUT_MAPPING:
        return count ? fill_mapping(in, get_empty_mapping(in, plan, count - 1)) : NULL;
    case LAYOUT_ARRAY:
        if (count != ARRAY_PARTS)
            return NULL;
        return get_ndarray(in, plan_item(plan, PLAN_SUBJECT), plan_item(plan, PLAN_JOIN));
    default:
        return NULL;
    }
}

PyObject *get_instance(struct input *in, const struct extension_item *mention, size_t count) {
    PyObject *plan = get_plan(in, mention), *object = plan ? get_by_plan(in, plan, count) : NULL;
    Py_XDECREF(plan);
    return object;
}
