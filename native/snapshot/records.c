/* What makes a record sound, and the running check over a file's records. */
#include "records.h"

#include "crc.h"
#include "text.h"

bool key_is_sound(const struct shm_key *key) {
    if (key->type == KEY_STR)
        return is_utf8(key->bytes, key->length);
    return key->type == KEY_BYTES || (key->type == KEY_INT && key->length == 8);
}

/* Serialized values are not looked into. */
static bool entry_is_sound(const struct record_head *head, const uint8_t *value) {
    if (head->created_ms > DEADLINE_NEVER || head->deadline_ms > DEADLINE_NEVER)
        return false;
    switch (head->encoding) {
    case ENC_ASCII:
        return bytes_are_ascii(value, head->value_bytes);
    case ENC_UTF8:
        return is_utf8(value, head->value_bytes);
    case ENC_INT:
    case ENC_FLOAT:
        return head->value_bytes == 8;
    case ENC_NONE:
    case ENC_FALSE:
    case ENC_TRUE:
        return head->value_bytes == 0;
    default:
        return head->encoding <= ENC_CUSTOM;
    }
}

static void seal(struct record_writer *writer, uint8_t *bytes, uint64_t length) {
    writer->crc = crc_extend(writer->crc, bytes, length);
    memcpy(bytes + length, &writer->crc, CHECK_BYTES);
}

uint64_t records_seal(struct record_writer *writer, uint8_t *bytes, uint64_t length) {
    uint64_t done = 0;
    while (length - done >= RECORD_KEY_OFFSET) {
        struct record_head head;
        uint8_t *body = bytes + done + RECORD_KEY_OFFSET;
        memcpy(&head, bytes + done, sizeof head);
        if (record_bytes(&head) > length - done || !entry_is_sound(&head, body + head.key_bytes))
            break;
        seal(writer, bytes + done, sizeof head);
        seal(writer, body, record_body_bytes(&head));
        writer->count++;
        done += record_bytes(&head);
    }
    return done;
}

static bool is_expired(const struct record_reader *reader) {
    return reader->head.deadline_ms <= reader->now_ms;
}

/* RECORD_FOUND if a body follows. */
static enum record_outcome read_head(struct record_reader *reader, const uint8_t **bytes,
                                     const uint8_t *end) {
    struct record_head *head = &reader->head;
    const uint8_t *start = *bytes;
    if ((uint64_t)(end - start) < RECORD_KEY_OFFSET)
        return RECORD_INCOMPLETE;
    *bytes += RECORD_KEY_OFFSET;
    reader->crc = crc_extend(reader->crc, start, sizeof *head);
    if (reader->crc != load32(start + sizeof *head))
        return RECORD_BAD_CHECK;
    memcpy(head, start, sizeof *head);
    if (head->key_type == KEY_END) {
        struct record_head expected = {.key_type = KEY_END, .created_ms = reader->count};
        return memcmp(head, &expected, sizeof *head) ? RECORD_BAD_END : RECORD_END;
    }
    reader->count++;
    if (record_body_bytes(head) > SHM_MAX_ENTRY_BYTES)
        return RECORD_BAD_LENGTH;
    if (head->encoding > ENC_CUSTOM)
        return RECORD_NEW_ENCODING;
    if (record_body_bytes(head) > reader->limit_bytes && !is_expired(reader))
        return RECORD_OVER_LIMIT;
    reader->in_body = true;
    reader->checked_bytes = 0;
    return RECORD_FOUND;
}

/* RECORD_FOUND once the body's check has held. A live body stays in the input until it is whole,
 * but each byte is checked as it arrives, so that no one call pays for a large value. */
static enum record_outcome read_body(struct record_reader *reader, const uint8_t **bytes,
                                     const uint8_t *end) {
    uint64_t kept_bytes = is_expired(reader) ? 0 : reader->checked_bytes;
    if (kept_bytes > (uint64_t)(end - *bytes))
        return RECORD_INCOMPLETE;
    const uint8_t *next = *bytes + kept_bytes;
    uint64_t fresh_bytes =
        u64_min(record_body_bytes(&reader->head) - reader->checked_bytes, (uint64_t)(end - next));
    reader->crc = crc_extend(reader->crc, next, fresh_bytes);
    reader->checked_bytes += fresh_bytes;
    next += fresh_bytes;
    if (end - next < CHECK_BYTES) {
        if (is_expired(reader))
            *bytes = next;
        return RECORD_INCOMPLETE;
    }
    *bytes = next + CHECK_BYTES;
    reader->in_body = false;
    return reader->crc == load32(next) ? RECORD_FOUND : RECORD_BAD_CHECK;
}

enum record_outcome record_read(struct record_reader *reader, const uint8_t **bytes,
                                const uint8_t *end) {
    const struct record_head *head = &reader->head;
    const uint8_t *body;
    do {
        enum record_outcome outcome =
            reader->in_body ? RECORD_FOUND : read_head(reader, bytes, end);
        body = *bytes;
        if (outcome == RECORD_FOUND)
            outcome = read_body(reader, bytes, end);
        if (outcome != RECORD_FOUND)
            return outcome;
    } while (is_expired(reader));
    reader->key =
        (struct shm_key){.bytes = body, .length = head->key_bytes, .type = head->key_type};
    reader->value = (struct shm_value){
        .bytes = body + head->key_bytes, .length = head->value_bytes, .encoding = head->encoding};
    if (!key_is_sound(&reader->key))
        return RECORD_BAD_KEY;
    return entry_is_sound(head, reader->value.bytes) ? RECORD_FOUND : RECORD_BAD_ENTRY;
}
