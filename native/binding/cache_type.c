/* CacheBase: the type whose methods shmcache.Cache inherits, with no Python frame in between. */
#include "arguments.h"
#include "call.h"
#include "memo/load.h"
#include "methods.h"

#include <structmember.h>

static PyObject *cache_new(PyTypeObject *type, PyObject *Py_UNUSED(args),
                           PyObject *Py_UNUSED(kwargs)) {
    PyObject *module = PyType_GetModuleByDef(type, &native_module);
    CacheObject *self = module ? (CacheObject *)type->tp_alloc(type, 0) : NULL;
    if (self) {
        self->state = PyModule_GetState(module);
        self->encoding = ENC_MSGPACK;
    }
    return (PyObject *)self;
}

static int cache_traverse(CacheObject *self, visitproc visit, void *arg) {
    Py_VISIT(Py_TYPE(self));
    Py_VISIT(self->engine);
    Py_VISIT(self->dumps);
    Py_VISIT(self->loads);
    return local_table_traverse(&self->local, visit, arg);
}

static int cache_clear(CacheObject *self) {
    Py_CLEAR(self->engine);
    Py_CLEAR(self->dumps);
    Py_CLEAR(self->loads);
    local_table_clear(&self->local);
    return 0;
}

static void cache_dealloc(CacheObject *self) {
    PyTypeObject *type = Py_TYPE(self);
    PyObject_GC_UnTrack(self);
    cache_clear(self);
    type->tp_free(self);
    Py_DECREF(type);
}

static PyObject *cache_use(CacheObject *self, PyObject *engine) {
    if (engine != Py_None && !Py_IS_TYPE(engine, self->state->engine_type))
        return PyErr_Format(PyExc_TypeError, "expected an Engine or None");
    Py_XSETREF(self->engine, engine == Py_None ? NULL : (EngineObject *)Py_NewRef(engine));
    if (engine == Py_None)
        local_table_clear(&self->local);
    Py_RETURN_NONE;
}

static PyObject *cache_enter(CacheObject *self, PyObject *Py_UNUSED(ignored)) {
    struct call call = {.cache = self};
    return call_enter_current(&call) ? Py_NewRef(Py_None) : NULL;
}

PyObject *cache_ttl_ms(CacheObject *self, PyObject *ttl) {
    uint64_t ttl_ms;
    return ttl_parse(self, ttl, &ttl_ms) ? PyLong_FromUnsignedLongLong(ttl_ms) : NULL;
}

static PyObject *cache_own_methods(PyTypeObject *type, PyObject *ignored);

#define FAST(name, doc) {#name, AS_METHOD(cache_##name), METH_FASTCALL | METH_KEYWORDS, doc}
#define PRIVATE(name, flags) {"_" #name, AS_METHOD(cache_##name), flags, NULL}

static PyMethodDef methods[] = {
    FAST(get, "get($self, key, default=None, *, copy=True)\n--\n\n"
              "Return the key's value, or `default`. With `copy=False`, the same object for as\n"
              "long as the entry is unchanged; do not change it."),
    FAST(peek, "peek($self, key, default=None)\n--\n\n"
               "Like `get`, but change neither recency nor counters."),
    FAST(get_into, "get_into($self, key, buffer)\n--\n\n"
                   "Copy a bytes value into `buffer`. Return its length, or None if absent."),
    FAST(get_many, "get_many($self, keys)\n--\n\nReturn a dict of the keys that were found."),
    FAST(get_or_load,
         "get_or_load($self, key, loader, ttl=..., *, stale_ttl=None, max_wait=30.0, copy=True)\n"
         "--\n\nReturn the value, or store and return `loader()`.\n\n"
         "Of all who miss together, one runs its loader and the rest wait, for up to `max_wait`.\n"
         "For `stale_ttl` after `ttl`, the old value is served while a thread refreshes it."),
    FAST(set, "set($self, key, value, ttl=...)\n--\n\n"
              "Store a value for `ttl` seconds: `default_ttl` if left out, for ever if None."),
    FAST(add, "add($self, key, value, ttl=...)\n--\n\n"
              "Store a value only if the key is absent. Return whether it was stored."),
    FAST(replace, "replace($self, key, value, ttl=...)\n--\n\n"
                  "Store a value only if the key is present. Return whether it was stored."),
    FAST(get_or_set, "get_or_set($self, key, value, ttl=...)\n--\n\n"
                     "Store a value if the key is absent. Return the value now stored."),
    FAST(swap, "swap($self, key, value, ttl=..., default=None)\n--\n\n"
               "Store a value. Return the previous one, or `default`."),
    FAST(delete, "delete($self, key)\n--\n\nRemove a key. Return whether it was there."),
    FAST(pop, "pop($self, key, default=...)\n--\n\n"
              "Remove a key and return its value; if absent, `default`, or else KeyError."),
    FAST(touch, "touch($self, key, ttl)\n--\n\n"
                "Give a key a new TTL. Return whether it was there."),
    FAST(rename, "rename($self, src, dst)\n--\n\n"
                 "Move a value and its deadline to another key. KeyError if absent."),
    FAST(copy, "copy($self, src, dst)\n--\n\n"
               "Copy a value and its deadline to another key. KeyError if absent."),
    FAST(incr, "incr($self, key, delta=1, *, initial=0, ttl=...)\n--\n\n"
               "Add to a number and return the sum. An absent key starts at `initial`, with "
               "`ttl`;\nif `initial` is None it is a KeyError."),
    FAST(decr, "decr($self, key, delta=1, *, initial=0, ttl=...)\n--\n\n"
               "Subtract from a number, as `incr` adds."),
    PRIVATE(get_or_await, METH_FASTCALL | METH_KEYWORDS),
    PRIVATE(use, METH_O),
    PRIVATE(enter, METH_NOARGS),
    PRIVATE(ttl_ms, METH_O),
    PRIVATE(own_methods, METH_CLASS | METH_NOARGS),
    {0},
};

/* CPython takes its fast path for a C method only if the receiver's type is exactly the one that
 * holds the method. So Cache asks for descriptors of its own. */
static PyObject *cache_own_methods(PyTypeObject *type, PyObject *Py_UNUSED(ignored)) {
    for (PyMethodDef *method = methods; !(method->ml_flags & METH_CLASS); method++) {
        PyObject *own = PyDescr_NewMethod(type, method);
        int status = own ? PyObject_SetAttrString((PyObject *)type, method->ml_name, own) : -1;
        Py_XDECREF(own);
        if (status < 0)
            return NULL;
    }
    Py_RETURN_NONE;
}

static PyMemberDef members[] = {
    {"_default_ttl_ms", T_ULONGLONG, offsetof(CacheObject, default_ttl_ms), 0, NULL},
    {"_lock_timeout", T_DOUBLE, offsetof(CacheObject, lock_timeout_s), 0, NULL},
    {"_local_size", T_ULONGLONG, offsetof(CacheObject, local.limit_bytes), 0, NULL},
    {"_encoding", T_INT, offsetof(CacheObject, encoding), 0, NULL},
    {"_dumps", T_OBJECT_EX, offsetof(CacheObject, dumps), 0, NULL},
    {"_loads", T_OBJECT_EX, offsetof(CacheObject, loads), 0, NULL},
    {0},
};

PyType_Spec cache_spec = {
    .name = "shmcache._native.CacheBase",
    .basicsize = sizeof(CacheObject),
    .flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE | Py_TPFLAGS_HAVE_GC,
    .slots =
        (PyType_Slot[]){
            {Py_tp_new, cache_new},
            {Py_tp_traverse, cache_traverse},
            {Py_tp_clear, cache_clear},
            {Py_tp_dealloc, cache_dealloc},
            {Py_tp_methods, methods},
            {Py_tp_members, members},
            {Py_mp_subscript, cache_subscript},
            {Py_mp_ass_subscript, cache_assign},
            {Py_sq_contains, cache_contains},
            {0},
        },
};
