/* Fuzzes the records of a snapshot. The first byte says how the rest arrives: in pieces of what
 * size, and whether with its checks mended, which would otherwise stop every change at the door. */
#include "snapshot/records.h"

#include <stdio.h>
#include <stdlib.h>

#include "snapshot/crc.h"

#define LIMIT_BYTES 300
#define NOW_MS 1000

#define REQUIRE(condition)                                                                         \
    do {                                                                                           \
        if (!(condition)) {                                                                        \
            fprintf(stderr, "line %d: %s\n", __LINE__, #condition);                                \
            abort();                                                                               \
        }                                                                                          \
    } while (0)

static uint32_t crc_by_bits(uint32_t crc, const uint8_t *bytes, size_t length) {
    crc = ~crc;
    for (size_t index = 0; index < length; index++) {
        crc ^= bytes[index];
        for (int bit = 0; bit < 8; bit++)
            crc = crc >> 1 ^ (0xedb88320u & -(crc & 1));
    }
    return ~crc;
}

/* An allocation of just that size, so that the sanitizer sees any access beyond it. */
static uint8_t *exact_copy(const uint8_t *bytes, size_t length) {
    return memcpy(malloc(length), bytes, length);
}

static void mend_checks(uint8_t *bytes, size_t length) {
    uint32_t crc = 0;
    uint64_t block_bytes = sizeof(struct record_head);
    for (bool is_head = true; block_bytes + CHECK_BYTES <= length; is_head = !is_head) {
        struct record_head head = {0};
        if (is_head)
            memcpy(&head, bytes, sizeof head);
        crc = crc_by_bits(crc, bytes, block_bytes);
        memcpy(bytes + block_bytes, &crc, CHECK_BYTES);
        bytes += block_bytes + CHECK_BYTES;
        length -= block_bytes + CHECK_BYTES;
        block_bytes = is_head ? record_body_bytes(&head) : sizeof head;
    }
}

/* What the reader accepts, the writer must. */
static void require_writable(const struct record_reader *reader) {
    uint64_t length = record_bytes(&reader->head);
    uint8_t *record = malloc(length);
    memcpy(record, &reader->head, sizeof reader->head);
    memcpy(record + RECORD_KEY_OFFSET, reader->key.bytes, record_body_bytes(&reader->head));
    REQUIRE(records_seal(&(struct record_writer){0}, record, length) == length);
    free(record);
}

struct reading {
    enum record_outcome outcome;
    uint64_t count;
    uint32_t digest; /* Of the live records. */
};

static struct reading read_in_pieces(const uint8_t *bytes, size_t length, size_t piece_bytes) {
    struct record_reader reader = {.limit_bytes = LIMIT_BYTES, .now_ms = NOW_MS};
    struct reading reading = {.outcome = RECORD_INCOMPLETE};
    for (size_t used = 0, given = 0; reading.outcome == RECORD_INCOMPLETE && given < length;) {
        given = u64_min(given + piece_bytes, length);
        uint8_t *piece = exact_copy(bytes + used, given - used);
        const uint8_t *next = piece, *end = piece + (given - used);
        for (;;) {
            reading.outcome = record_read(&reader, &next, end);
            if (reading.outcome != RECORD_FOUND)
                break;
            REQUIRE(reader.key.length + reader.value.length <= LIMIT_BYTES);
            require_writable(&reader);
            reading.digest = crc_extend(reading.digest, reader.key.bytes, reader.key.length);
            reading.digest = crc_extend(reading.digest, reader.value.bytes, reader.value.length);
        }
        used += (size_t)(next - piece);
        REQUIRE(reading.outcome != RECORD_INCOMPLETE || given - used < LIMIT_BYTES + CHECK_BYTES);
        free(piece);
    }
    reading.count = reader.count;
    return reading;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    if (size < 2)
        return 0;
    size_t length = size - 1;
    uint8_t *bytes = exact_copy(data + 1, length), *sealed = exact_copy(bytes, length);
    bool mended = data[0] & 1;
    REQUIRE(crc_extend(data[0], bytes, length) == crc_by_bits(data[0], bytes, length));
    if (mended)
        mend_checks(bytes, length);
    struct reading whole = read_in_pieces(bytes, length, length);
    struct reading pieces = read_in_pieces(bytes, length, data[0] / 2u + 1);
    REQUIRE(whole.outcome == pieces.outcome && whole.count == pieces.count &&
            whole.digest == pieces.digest);
    uint64_t sealed_bytes = records_seal(&(struct record_writer){0}, sealed, length);
    REQUIRE(!mended || (whole.outcome != RECORD_BAD_CHECK && !memcmp(sealed, bytes, sealed_bytes)));
    free(sealed);
    free(bytes);
    return 0;
}
