/* Up to sixteen bytes to a step, by table lookups that do not wait for each other. */
#include "crc.h"

#include "engine/hash.h"

#define POLYNOMIAL 0xedb88320u
#define STEP_BYTES 16

/* remainders[n][b] is that of the byte b followed by n zero bytes. */
static uint32_t remainders[STEP_BYTES][256];

static __attribute__((constructor)) void fill_remainders(void) {
    for (uint32_t byte = 0; byte < 256; byte++) {
        uint32_t remainder = byte;
        for (int zeros = 0; zeros < STEP_BYTES; zeros++) {
            for (int bit = 0; bit < 8; bit++)
                remainder = remainder >> 1 ^ (remainder & 1 ? POLYNOMIAL : 0);
            remainders[zeros][byte] = remainder;
        }
    }
}

/* The remainder of four bytes followed by `zeros` zero bytes. */
SHM_INLINE uint32_t of_four(uint64_t four, int zeros) {
    return remainders[zeros + 3][(uint8_t)four] ^ remainders[zeros + 2][(uint8_t)(four >> 8)] ^
           remainders[zeros + 1][(uint8_t)(four >> 16)] ^ remainders[zeros][(uint8_t)(four >> 24)];
}

uint32_t crc_extend(uint32_t crc, const uint8_t *bytes, uint64_t length) {
    const uint8_t *end = bytes + length;
    crc = ~crc;
    for (; end - bytes >= STEP_BYTES; bytes += STEP_BYTES) {
        uint32_t later = of_four(load32(bytes + 4), 8) ^ of_four(load32(bytes + 8), 4) ^
                         of_four(load32(bytes + 12), 0);
        /* Otherwise gcc puts all sixteen lookups in one chain behind the last step's result. */
        __asm__("" : "+r"(later));
        crc = of_four(load32(bytes) ^ crc, 12) ^ later;
    }
    for (; end - bytes >= 4; bytes += 4)
        crc = of_four(load32(bytes) ^ crc, 0);
    for (; bytes < end; bytes++)
        crc = crc >> 8 ^ remainders[0][(uint8_t)(crc ^ *bytes)];
    return ~crc;
}
