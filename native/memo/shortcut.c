/* Shortcut: a memoized call, from its arguments to its result. shmcache/_native.pyi describes it.
 */
#include "binding/call.h"
#include "call_key.h"
#include "load.h"

#include <structmember.h>

typedef struct {
    PyObject ob_base;
    vectorcallfunc vectorcall;
    PyObject *parts; /* The constructor's arguments, from which the rest is borrowed. */
    struct key_plan plan;
    struct load_options options;
    PyObject *function;
    PyObject *source;
    PyObject *load;
    PyObject *refresh;
    bool source_is_cache;
    int may_load_alone;
    unsigned long long hits, misses;
} ShortcutObject;

static PyObject *key_str(const struct text *text) {
    return PyUnicode_DecodeUTF8(text->bytes, (Py_ssize_t)text->length, "surrogatepass");
}

static enum lookup ask_source(ShortcutObject *self, PyObject *key, PyObject **value) {
    PyObject *found = PyObject_CallOneArg(self->source, key), *deadline;
    enum lookup result = found == Py_None ? LOOKUP_MISS : LOOKUP_FAILED;
    if (found && found != Py_None && PyArg_UnpackTuple(found, "found", 2, 2, value, &deadline)) {
        Py_INCREF(*value);
        result = deadline == Py_None
                     ? LOOKUP_FRESH
                     : load_freshness(&self->options, PyLong_AsUnsignedLongLongMask(deadline));
    }
    Py_XDECREF(found);
    return result;
}

/* The usual hit makes no `key`. Not inlined, so that a recursive function stacks no buffers. */
static __attribute__((noinline)) enum lookup look_up(ShortcutObject *self, FAST_ARGUMENTS,
                                                     PyObject **key, PyObject **value) {
    struct text text;
    enum lookup found = LOOKUP_FAILED;
    text_init(&text, &self->plan.forms);
    bool has_key = call_key_write(&self->plan, &text, args, nargs, kwnames);
    if (has_key && !(self->source_is_cache && self->options.copy)) {
        *key = key_str(&text);
        has_key = *key;
    }
    if (has_key) {
        struct shm_key bytes = {
            .bytes = (const uint8_t *)text.bytes, .length = (uint32_t)text.length, .type = KEY_STR};
        found = self->source_is_cache
                    ? load_look_up((CacheObject *)self->source, &self->options, &bytes, *key, value)
                    : ask_source(self, *key, value);
    }
    if (unlikely(found != LOOKUP_FRESH) && found != LOOKUP_FAILED && !*key) {
        *key = key_str(&text);
        found = *key ? found : LOOKUP_FAILED;
    }
    text_release(&text);
    return found;
}

/* `step(key, partial(function, *args, **kwargs))` */
static PyObject *call_step(ShortcutObject *self, PyObject *step, PyObject *key, FAST_ARGUMENTS) {
    struct module_state *state = PyType_GetModuleState(Py_TYPE(self));
    PyObject *make = PyMethod_New(state->memo.objects[PARTIAL], self->function);
    PyObject *loader = make ? PyObject_Vectorcall(make, args, (size_t)nargs, kwnames) : NULL;
    PyObject *result = loader ? PyObject_CallFunctionObjArgs(step, key, loader, NULL) : NULL;
    Py_XDECREF(loader);
    Py_XDECREF(make);
    return result;
}

static PyObject *shortcut_call(PyObject *object, PyObject *const *args, size_t flags,
                               PyObject *kwnames) {
    ShortcutObject *self = (ShortcutObject *)object;
    Py_ssize_t nargs = PyVectorcall_NARGS(flags);
    PyObject *key = NULL, *value = NULL;
    enum lookup found = look_up(self, args, nargs, kwnames, &key, &value);
    if (likely(found == LOOKUP_FRESH)) {
        self->hits++;
    } else if (found == LOOKUP_MISS) {
        self->misses++;
        if (self->source_is_cache && self->may_load_alone)
            value = load_alone((CacheObject *)self->source, &self->options, key, self->function,
                               args, nargs, kwnames);
        if (!value && !PyErr_Occurred())
            value = call_step(self, self->load, key, args, nargs, kwnames);
    } else {
        self->hits += found == LOOKUP_STALE;
        PyObject *none = found == LOOKUP_STALE
                             ? call_step(self, self->refresh, key, args, nargs, kwnames)
                             : NULL;
        if (!none)
            Py_CLEAR(value);
        Py_XDECREF(none);
    }
    Py_XDECREF(key);
    return value;
}

static PyObject *shortcut_key(ShortcutObject *self, FAST_ARGUMENTS) {
    struct text text;
    text_init(&text, &self->plan.forms);
    PyObject *key =
        call_key_write(&self->plan, &text, args, nargs, kwnames) ? key_str(&text) : NULL;
    text_release(&text);
    return key;
}

static PyObject *shortcut_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(kwargs)) {
    struct module_state *state = PyType_GetModuleState(type);
    ShortcutObject *self = (ShortcutObject *)type->tp_alloc(type, 0);
    PyObject *plan;
    unsigned long long ttl_ms, stale_ms;
    if (!self ||
        !PyArg_ParseTuple(args, "OO!O(KKp)OOp", &self->function, &PyTuple_Type, &plan,
                          &self->source, &ttl_ms, &stale_ms, &self->options.copy, &self->load,
                          &self->refresh, &self->may_load_alone) ||
        !key_plan_parse(plan, &self->plan)) {
        Py_XDECREF(self);
        return NULL;
    }
    self->vectorcall = shortcut_call;
    self->parts = Py_NewRef(args);
    self->options.ttl_ms = ttl_ms;
    self->options.stale_ms = stale_ms;
    self->source_is_cache = PyObject_TypeCheck(self->source, state->cache_type);
    return (PyObject *)self;
}

/* There is no tp_clear: every cycle goes through a dict or a cell, which the collector clears. */
static int shortcut_traverse(ShortcutObject *self, visitproc visit, void *arg) {
    Py_VISIT(Py_TYPE(self));
    Py_VISIT(self->parts);
    return 0;
}

static void shortcut_dealloc(ShortcutObject *self) {
    PyTypeObject *type = Py_TYPE(self);
    PyObject_GC_UnTrack(self);
    Py_XDECREF(self->parts);
    type->tp_free(self);
    Py_DECREF(type);
}

static PyMethodDef methods[] = {
    {"key", AS_METHOD(shortcut_key), METH_FASTCALL | METH_KEYWORDS, NULL},
    {0},
};

static PyMemberDef members[] = {
    {"__vectorcalloffset__", T_PYSSIZET, offsetof(ShortcutObject, vectorcall), READONLY, NULL},
    {"hits", T_ULONGLONG, offsetof(ShortcutObject, hits), 0, NULL},
    {"misses", T_ULONGLONG, offsetof(ShortcutObject, misses), 0, NULL},
    {0},
};

PyType_Spec shortcut_spec = {
    .name = "shmcache._native.Shortcut",
    .basicsize = sizeof(ShortcutObject),
    .flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_GC | Py_TPFLAGS_HAVE_VECTORCALL |
             Py_TPFLAGS_IMMUTABLETYPE,
    .slots =
        (PyType_Slot[]){
            {Py_tp_new, shortcut_new},
            {Py_tp_call, PyVectorcall_Call},
            {Py_tp_traverse, shortcut_traverse},
            {Py_tp_dealloc, shortcut_dealloc},
            {Py_tp_methods, methods},
            {Py_tp_members, members},
            {0},
        },
};
