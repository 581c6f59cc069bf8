/* Makes the numpy arrays in a freshly decoded value read-only, whichever serializer built it. */
#ifndef SHM_ARRAYS_H
#define SHM_ARRAYS_H

#include "binding.h"

/* Reaches only what the value alone refers to, so the program's own arrays stay as they are. Never
 * imports numpy. A false return has set an exception. */
bool arrays_freeze(const struct codec *codec, PyObject *value);

#endif
