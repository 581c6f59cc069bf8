/* Numbers as Python's `repr` writes them. Each function fills a buffer backwards from `end`, with
 * at most DECIMAL_BYTES, and returns where the text starts. */
#ifndef SHM_DECIMAL_H
#define SHM_DECIMAL_H

#include <stdint.h>

#define DECIMAL_BYTES 32

char *decimal_of_int(int64_t number, char *end);
char *decimal_of_float(double number, char *end);

#endif
