/* What the other types need of memory_type.c. */
#ifndef SHM_MEMORY_TYPE_H
#define SHM_MEMORY_TYPE_H

#include "binding.h"

/* An "O&" converter for a tuple of uid, gid and mode. */
int parse_access(PyObject *object, struct file_access *access);

#endif
