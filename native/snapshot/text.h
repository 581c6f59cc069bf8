/* Whether bytes are text that Python could decode, asked without making a str of them. */
#ifndef SHM_SNAPSHOT_TEXT_H
#define SHM_SNAPSHOT_TEXT_H

#include <stdbool.h>
#include <stdint.h>

/* Surrogates pass, since a str may hold them. */
bool is_utf8(const uint8_t *bytes, uint64_t length);

#endif
