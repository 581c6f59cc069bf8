/* The records of a snapshot file, sealed and verified in memory. docs/formats.md has the format.
 * No length is trusted before its check, and nothing outside the given bytes is touched.
 *
 *   record   | head | check | key | value | check |
 */
#ifndef SHM_RECORDS_H
#define SHM_RECORDS_H

#include "engine/ring.h"

struct record_head {
    uint8_t key_type; /* KEY_END in the end record, which is a head and a check. */
    uint8_t encoding;
    uint16_t key_bytes;
    uint32_t value_bytes;
    uint64_t created_ms; /* In the end record, the number of records. */
    uint64_t deadline_ms;
};

_Static_assert(sizeof(struct record_head) == 24, "record head");

#define KEY_END 255
#define CHECK_BYTES 4
#define RECORD_KEY_OFFSET (sizeof(struct record_head) + CHECK_BYTES)

SHM_INLINE uint64_t record_body_bytes(const struct record_head *head) {
    return (uint64_t)head->key_bytes + head->value_bytes;
}

SHM_INLINE uint64_t record_bytes(const struct record_head *head) {
    return RECORD_KEY_OFFSET + record_body_bytes(head) + CHECK_BYTES;
}

/* Whether a cache could hold the key. */
bool key_is_sound(const struct shm_key *key);

struct record_writer {
    uint32_t crc;
    uint64_t count;
};

/* Fills in the checks of a run of records. Returns the bytes it has sealed, which are fewer than
 * `length` if it stopped at a record that no cache could have held. */
uint64_t records_seal(struct record_writer *writer, uint8_t *bytes, uint64_t length);

/* shmcache/snapshot/_format.py has the same list, and a message for each fault. */
enum record_outcome {
    RECORD_FOUND,
    RECORD_INCOMPLETE, /* Call again with the unused bytes, and more. */
    RECORD_END,
    RECORD_BAD_CHECK,
    RECORD_BAD_KEY,
    RECORD_BAD_ENTRY,
    RECORD_BAD_END,
    RECORD_BAD_LENGTH,
    RECORD_NEW_ENCODING,
    RECORD_OVER_LIMIT,
};

/* Starts as zeros, but for the first three. */
struct record_reader {
    uint32_t crc;
    uint64_t limit_bytes; /* Of a live record's key and value. */
    uint64_t now_ms;      /* Records expired by then are checked and passed over, in any pieces. */
    uint64_t count;
    struct record_head head;
    bool in_body;
    uint64_t checked_bytes; /* Of that body. */
    struct shm_key key;     /* With RECORD_FOUND, these two point into the input. */
    struct shm_value value;
};

/* Reads up to the next live record, and moves `*bytes` past what it has no more use for. */
enum record_outcome record_read(struct record_reader *reader, const uint8_t **bytes,
                                const uint8_t *end);

#endif
