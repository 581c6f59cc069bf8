/* A stack of references, which starts on the C stack. Pushing runs no Python code. */
#ifndef SHM_STACK_H
#define SHM_STACK_H

#include "codec.h"

#define STACK_LOCAL 32

/* Must not be copied. `items` moves as it grows, so hold on to indexes. */
struct stack {
    PyObject **items;
    size_t count;
    size_t room;
    PyObject *local[STACK_LOCAL];
};

SHM_INLINE void stack_init(struct stack *stack) {
    stack->items = stack->local;
    stack->count = 0;
    stack->room = STACK_LOCAL;
}

bool stack_grow(struct stack *stack);

/* Takes a reference of its own. The item may be NULL. */
SHM_INLINE bool stack_push(struct stack *stack, PyObject *item) {
    if (unlikely(stack->count == stack->room) && !stack_grow(stack))
        return false;
    stack->items[stack->count++] = Py_XNewRef(item);
    return true;
}

SHM_INLINE void stack_pop_to(struct stack *stack, size_t count) {
    while (stack->count > count)
        Py_XDECREF(stack->items[--stack->count]);
}

SHM_INLINE void stack_release(struct stack *stack) {
    stack_pop_to(stack, 0);
    if (stack->items != stack->local)
        PyMem_Free(stack->items);
}

#endif
