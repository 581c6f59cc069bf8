/* BLAKE2b (RFC 7693) with no key and 16 bytes of output. A call of hashlib's costs more than a
 * whole hit; a test holds the two equal. */
#ifndef SHM_BLAKE2B_H
#define SHM_BLAKE2B_H

#include <stddef.h>
#include <stdint.h>

#define DIGEST_BYTES 16

void blake2b_digest(const uint8_t *bytes, size_t length, uint8_t digest[DIGEST_BYTES]);

#endif
