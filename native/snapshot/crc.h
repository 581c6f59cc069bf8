/* CRC-32, as in zlib. A snapshot has two checks to a record, mostly over a few dozen bytes, and
 * zlib takes so short a run one byte at a time. */
#ifndef SHM_CRC_H
#define SHM_CRC_H

#include <stdint.h>

/* The CRC of the bytes that gave `crc`, followed by these. That of no bytes is 0. */
uint32_t crc_extend(uint32_t crc, const uint8_t *bytes, uint64_t length);

#endif
