/* Writes whole entries into the ring's free space, and views stored ones. */
#include "ring.h"

#include <stdlib.h>

/* Pairs with the fence in read_confirm: a reader that sees any byte written after this also sees
 * the tail that freed it. */
SHM_INLINE void before_reuse(void) { atomic_thread_fence(memory_order_release); }

/* The head's bytes were last used a lap ago, so an ordinary store first fetches each line from
 * memory. From this size on, a copy goes past the processor's caches, and saves that. */
#define STREAM_BYTES (256 * 1024)

SHM_INLINE void copy_in(uint8_t *into, const uint8_t *from, size_t length) {
#ifdef HAS_SSE2
    if (unlikely(length >= STREAM_BYTES)) {
        size_t at = -(uintptr_t)into % 64;
        memcpy(into, from, at);
        /* Only these fences order such stores: after the tail's, and before the slot's. */
        _mm_sfence();
        for (size_t stop = at + (length - at) / 64 * 64; at < stop; at += sizeof(__m128i))
            _mm_stream_si128((void *)(into + at), _mm_loadu_si128((const void *)(from + at)));
        _mm_sfence();
        into += at, from += at, length -= at;
    }
#endif
    memcpy(into, from, length);
}

static void ring_write(const struct shm_segment *segment, uint64_t offset, const void *from,
                       uint64_t length) {
    uint64_t first = u64_min(length, segment->ring_bytes - offset);
    crash_point();
    copy_in(segment->ring + offset, from, first);
    if (unlikely(first < length)) {
        crash_point();
        copy_in(segment->ring, (const uint8_t *)from + first, length - first);
    }
}

static void put_spliced(const struct shm_segment *segment, uint64_t offset,
                        const struct shm_value *value) {
    const struct shm_splice *splice = value->splice;
    uint64_t after = splice->at + splice->length;
    ring_write(segment, offset, value->bytes, splice->at);
    ring_write(segment, ring_wrap(segment, offset + splice->at), splice->bytes, splice->length);
    ring_write(segment, ring_wrap(segment, offset + after), value->bytes + splice->at,
               value->length - after);
}

static SHM_COLD void put_in_parts(const struct shm_segment *segment, const struct shm_entry *entry,
                                  const struct shm_key *key, const struct shm_value *value,
                                  uint64_t times, uint32_t created_low) {
    word_set(ring_word(segment, entry->offset), entry->shape);
    word_set(ring_word(segment, entry->offset + 8), times);
    ring_write(segment, ring_wrap(segment, entry->offset + 16), &created_low, 4);
    ring_write(segment, entry_key_offset(segment, entry), key->bytes, key->length);
    if (is_number(value->encoding))
        word_set(entry_number(segment, entry), load64(value->bytes));
    else if (value->splice)
        put_spliced(segment, entry_value_offset(segment, entry), value);
    else
        ring_write(segment, entry_value_offset(segment, entry), value->bytes, value->length);
}

void ring_put_entry(const struct shm_segment *segment, const struct shm_entry *entry,
                    const struct shm_key *key, const struct shm_value *value, uint64_t created_ms) {
    uint64_t times = times_word(created_ms, entry->deadline_ms);
    uint32_t created_low = low_half(created_ms);
    before_reuse();
    if (unlikely(entry->offset + entry->bytes > segment->ring_bytes || value->splice ||
                 value->length >= STREAM_BYTES)) {
        put_in_parts(segment, entry, key, value, times, created_low);
        return;
    }
    uint8_t *start = segment->ring + entry->offset, *end = start + entry->bytes;
    /* The next entries land here, and these lines were last used a lap ago. */
    __builtin_prefetch((const void *)((uintptr_t)end + 128), 1);
    __builtin_prefetch((const void *)((uintptr_t)end + 192), 1);
    word_set((shm_word *)(void *)start, entry->shape);
    word_set((shm_word *)(void *)start + 1, times);
    memcpy(start + 16, &created_low, 4);
    memcpy(start + ENTRY_HEADER_BYTES, key->bytes, key->length);
    crash_point();
    if (is_number(value->encoding))
        word_set((shm_word *)(void *)end - 1, load64(value->bytes));
    else
        memcpy(start + ENTRY_HEADER_BYTES + key->length, value->bytes, value->length);
}

bool ring_copy_entry(const struct shm_segment *segment, const struct shm_entry *entry,
                     uint64_t offset) {
    uint64_t ahead = ring_span(segment, entry->offset, offset);
    if (offset >= segment->ring_bytes || u64_min(ahead, segment->ring_bytes - ahead) < entry->bytes)
        return false;
    uint64_t first = u64_min(entry->bytes, segment->ring_bytes - entry->offset);
    before_reuse();
    ring_write(segment, offset, segment->ring + entry->offset, first);
    if (first < entry->bytes)
        ring_write(segment, ring_wrap(segment, offset + first), segment->ring,
                   entry->bytes - first);
    return true;
}

bool view_open(const struct shm_segment *segment, const struct shm_entry *entry, bool detach,
               struct shm_view *view) {
    const uint8_t *start = segment->ring + entry->offset;
    view->copy = NULL;
    if (detach || entry->offset + entry->bytes > segment->ring_bytes) {
        view->copy = malloc(entry->bytes);
        if (!view->copy)
            return false;
        ring_read(segment, entry->offset, view->copy, entry->bytes);
        start = view->copy;
    }
    view->key.bytes = start + ENTRY_HEADER_BYTES;
    view->key.length = entry_key_bytes(entry);
    view->key.type = entry_key_type(entry);
    view->value = (struct shm_value){view->key.bytes + view->key.length, entry_value_bytes(entry),
                                     entry_encoding(entry), NULL};
    if (is_number(view->value.encoding)) {
        view->value.bytes = start + entry->bytes - 8;
        view->value.length = 8;
    }
    return true;
}

void view_close(struct shm_view *view) {
    if (view->copy)
        free(view->copy);
}
