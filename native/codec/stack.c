/* Moves a stack of references to the heap, and grows it there. */
#include "stack.h"

bool stack_grow(struct stack *stack) {
    bool is_local = stack->items == stack->local;
    size_t room = is_local ? 8 * stack->room : 2 * stack->room;
    PyObject **items = PyMem_Realloc(is_local ? NULL : stack->items, room * sizeof *items);
    if (!items) {
        PyErr_NoMemory();
        return false;
    }
    if (is_local)
        memcpy(items, stack->local, sizeof stack->local);
    stack->items = items;
    stack->room = room;
    return true;
}
