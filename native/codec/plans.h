/* Plans: what shmcache/codec/_classes.py has worked out about a class, or an enum's member.
 *
 * A plan is remembered, and used for as long as the class's name still leads to that class. */
#ifndef SHM_PLANS_H
#define SHM_PLANS_H

#include "span.h"

#include <structmember.h>

/* A value may refer back to this many of the classes and members that it has described. */
#define MAX_NUMBERED 256
/* The most parts that a form has. */
#define MAX_PARTS 2
/* A dtype, a shape, an order and a block. */
#define ARRAY_PARTS 4

/* `Plan` in _classes.py, which documents them. */
enum plan_item {
    PLAN_SUBJECT,
    PLAN_DESCRIPTION,
    PLAN_PATH,
    PLAN_NAMED,
    PLAN_LAYOUT,
    PLAN_FIELDS,
    PLAN_SLOTS,
    PLAN_SKIPPED,
    PLAN_FIELDS_SET,
    PLAN_PART_TYPES,
    PLAN_SPLIT,
    PLAN_JOIN,
};

/* `Layout` in _forms.py. */
enum layout {
    LAYOUT_RECORD,
    LAYOUT_TUPLE,
    LAYOUT_PARTS,
    LAYOUT_MAPPING,
    LAYOUT_MEMBER,
    LAYOUT_ARRAY
};

/* A model's fields_set is stored as one bit for each of this many fields, if that says it all. */
#define FIELDS_SET_BITS 63

/* New references. The first raises TypeError for what cannot be stored, the second MissingClass. */
PyObject *plan_to_write(struct codec *codec, PyObject *subject);
PyObject *plan_to_read(struct codec *codec, struct span description);

SHM_INLINE PyObject *plan_item(PyObject *plan, enum plan_item item) {
    return PyTuple_GET_ITEM(plan, item);
}

SHM_INLINE enum layout plan_layout(PyObject *plan) {
    return (enum layout)PyLong_AsLong(plan_item(plan, PLAN_LAYOUT));
}

/* Where an instance keeps the value of a slot, given the slot's descriptor. */
SHM_INLINE PyObject **slot_place(PyObject *instance, PyObject *descriptor) {
    Py_ssize_t offset = ((PyMemberDescrObject *)descriptor)->d_member->offset;
    return (PyObject **)(void *)((char *)instance + offset);
}

#endif
