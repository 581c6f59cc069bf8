/* Encodes everyday objects, each by the plan for its class. */
#include "pack.h"
#include "plans.h"

/* The plan, and whether and where this value has described its subject before. */
struct mention {
    PyObject *plan;
    bool is_repeated;
    size_t number;
};

static bool mention_find(struct output *out, PyObject *subject, struct mention *mention) {
    struct stack *plans = &out->plans;
    for (size_t number = 0; number < plans->count; number++)
        if (plan_item(plans->items[number], PLAN_SUBJECT) == subject) {
            *mention = (struct mention){Py_NewRef(plans->items[number]), true, number};
            return true;
        }
    *mention = (struct mention){.plan = plan_to_write(out->codec, subject)};
    return mention->plan;
}

/* `code` is EXT_CLASS or EXT_MEMBER. The one after it refers back. */
static bool put_mention(struct output *out, enum extension code, const struct mention *mention) {
    if (mention->is_repeated)
        return put_head(out, 0xd4, (uint64_t)(code + 1) << 8 | mention->number, 2);
    PyObject *description = plan_item(mention->plan, PLAN_DESCRIPTION);
    size_t length = (size_t)PyBytes_GET_SIZE(description);
    return put_extension_head(out, code, length) &&
           put_bytes(out, PyBytes_AS_STRING(description), length) &&
           (out->plans.count == MAX_NUMBERED || stack_push(&out->plans, mention->plan));
}

static bool put_class(struct output *out, const struct mention *mention, size_t items) {
    return put_array_head(out, 1 + items) && put_mention(out, EXT_CLASS, mention);
}

/* The object's `__dict__`, or None if it has none. */
static PyObject *dict_of(PyObject *object, PyObject *plan) {
    return plan_item(plan, PLAN_SKIPPED) == Py_None ? Py_NewRef(Py_None)
                                                    : PyObject_GenericGetDict(object, NULL);
}

static bool refuse_attributes(struct output *out, PyObject *object) {
    return raise_made(PyObject_CallOneArg(out->codec->has_attributes, object));
}

/* Pushes the name and value of each attribute that is neither a field nor derived. */
static bool push_others(struct output *out, PyObject *object, PyObject *dict, PyObject *plan) {
    PyObject *name, *item;
    for (Py_ssize_t position = 0; PyDict_Next(dict, &position, &name, &item);) {
        if (!PyUnicode_CheckExact(name))
            return refuse_attributes(out, object);
        if (!PySet_Contains(plan_item(plan, PLAN_SKIPPED), name) &&
            !(stack_push(&out->pending, name) && stack_push(&out->pending, item)))
            return false;
    }
    return true;
}

static bool check_no_attributes(struct output *out, PyObject *object, PyObject *plan) {
    size_t first = out->pending.count;
    PyObject *dict = dict_of(object, plan);
    bool done = dict && (dict == Py_None || push_others(out, object, dict, plan));
    Py_XDECREF(dict);
    return done && (out->pending.count == first || refuse_attributes(out, object));
}

/* Replaces a model's pending set of field names by a bit for each, if it holds nothing else. */
static bool abbreviate_fields_set(struct output *out, PyObject *plan, size_t first) {
    PyObject *fields = plan_item(plan, PLAN_FIELDS);
    size_t place = first + PyLong_AsSize_t(plan_item(plan, PLAN_FIELDS_SET));
    PyObject *names = out->pending.items[place];
    if (!names || !PySet_CheckExact(names))
        return true;
    Py_ssize_t left = PySet_GET_SIZE(names), count = PyTuple_GET_SIZE(fields);
    uint64_t bits = 0;
    for (Py_ssize_t index = 0; left && index < count && index < FIELDS_SET_BITS; index++) {
        int is_set = PySet_Contains(names, PyTuple_GET_ITEM(fields, index));
        if (is_set < 0)
            return false;
        bits |= (uint64_t)is_set << index;
        left -= is_set;
    }
    if (!left)
        Py_SETREF(out->pending.items[place], PyLong_FromUnsignedLongLong(bits));
    return out->pending.items[place];
}

static bool push_fields(struct output *out, PyObject *object, PyObject *dict, PyObject *plan) {
    PyObject *fields = plan_item(plan, PLAN_FIELDS), *slots = plan_item(plan, PLAN_SLOTS);
    Py_ssize_t found_in_dict = 0;
    for (Py_ssize_t index = 0; index < PyTuple_GET_SIZE(fields); index++) {
        PyObject *slot = PyTuple_GET_ITEM(slots, index), *item = NULL;
        if (slot != Py_None) {
            item = *slot_place(object, slot);
        } else if (dict != Py_None) {
            item = PyDict_GetItemWithError(dict, PyTuple_GET_ITEM(fields, index));
            if (!item && PyErr_Occurred())
                return false;
            found_in_dict += item != NULL;
        }
        if (!stack_push(&out->pending, item))
            return false;
    }
    return dict == Py_None || found_in_dict == PyDict_GET_SIZE(dict) ||
           push_others(out, object, dict, plan);
}

static bool put_record(struct output *out, PyObject *object, const struct mention *mention) {
    PyObject *plan = mention->plan, *dict = dict_of(object, plan);
    size_t first = out->pending.count;
    size_t fields = (size_t)PyTuple_GET_SIZE(plan_item(plan, PLAN_FIELDS));
    bool done = dict && push_fields(out, object, dict, plan);
    Py_XDECREF(dict);
    if (done && plan_item(plan, PLAN_FIELDS_SET) != Py_None)
        done = abbreviate_fields_set(out, plan, first);
    if (!done)
        return false;
    size_t others = (out->pending.count - first - fields) / 2;
    if (!put_class(out, mention, fields + (others > 0)) || !put_kept(out, first, first + fields))
        return false;
    if (others && !(put_map_head(out, others) && put_pending(out, first + fields)))
        return false;
    stack_pop_to(&out->pending, first);
    return true;
}

/* An OrderedDict has an order of its own, which only its iterator shows. */
static bool put_ordered(struct output *out, PyObject *dict) {
    size_t first = out->pending.count;
    PyObject *keys = PyODict_Type.tp_iter(dict);
    bool done = keys && may_hold(out, 2 * (size_t)PyDict_GET_SIZE(dict));
    while (done) {
        PyObject *key = PyIter_Next(keys);
        PyObject *item = key ? PyDict_GetItemWithError(dict, key) : NULL;
        if (key && !item && !PyErr_Occurred())
            PyErr_SetString(PyExc_RuntimeError, "OrderedDict mutated during iteration");
        done = item && stack_push(&out->pending, key) && stack_push(&out->pending, item);
        Py_XDECREF(key);
    }
    Py_XDECREF(keys);
    return !PyErr_Occurred() && put_map_head(out, (out->pending.count - first) / 2) &&
           put_pending(out, first);
}

static bool put_parts(struct output *out, PyObject *object, const struct mention *mention) {
    PyObject *plan = mention->plan;
    Py_ssize_t count = PyTuple_GET_SIZE(plan_item(plan, PLAN_PART_TYPES));
    bool is_mapping = plan_layout(plan) == LAYOUT_MAPPING;
    PyObject *parts = count ? PyObject_CallOneArg(plan_item(plan, PLAN_SPLIT), object) : NULL;
    bool done = (parts || !count) && put_class(out, mention, (size_t)count + is_mapping);
    for (Py_ssize_t index = 0; done && index < count; index++)
        done = put_value(out, PyTuple_GET_ITEM(parts, index));
    Py_XDECREF(parts);
    if (!done || !is_mapping)
        return done;
    return PyODict_Check(object) ? put_ordered(out, object) : put_dict(out, object);
}

static bool put_instance(struct output *out, PyObject *object, const struct mention *mention) {
    enum layout layout = plan_layout(mention->plan);
    if (layout == LAYOUT_RECORD)
        return put_record(out, object, mention);
    if (layout == LAYOUT_ARRAY)
        return put_class(out, mention, ARRAY_PARTS) &&
               put_ndarray(out, object, plan_item(mention->plan, PLAN_SPLIT));
    if (!check_no_attributes(out, object, mention->plan))
        return false;
    if (layout != LAYOUT_TUPLE)
        return put_parts(out, object, mention);
    return put_class(out, mention, (size_t)PyTuple_GET_SIZE(object)) &&
           put_tuple_items(out, object);
}

bool put_object(struct output *out, PyObject *object) {
    /* Held, since Python code may assign to `__class__`. The layout cannot change by that. */
    PyObject *type = Py_NewRef(Py_TYPE(object));
    bool is_member = !PyType_CheckExact(type) &&
                     PyObject_TypeCheck(type, (PyTypeObject *)out->codec->enum_metatype);
    struct mention mention;
    bool done = mention_find(out, is_member ? object : type, &mention);
    if (done && is_member)
        done = put_mention(out, EXT_MEMBER, &mention);
    else if (done)
        done = enter(out, object) && put_instance(out, object, &mention) && leave(out);
    Py_XDECREF(mention.plan);
    Py_DECREF(type);
    return done;
}
