/* The slot table. A key has two candidate buckets and keeps one slot for as long as it is stored,
 * so a probe looks at 16 slots at most and never misses a key that stays. */
#ifndef SHM_SLOTS_H
#define SHM_SLOTS_H

#include "ring.h"

SHM_INLINE uint64_t key_tag(const struct shm_key *key) {
    return (key->hash.high | SLOT_TAKEN) & SLOT_TAG_MASK;
}

/* `choice`, 0 or 1, picks a half of the hash's low word, which is scaled to the buckets. */
SHM_INLINE shm_word *key_bucket(const struct shm_segment *segment, const struct shm_key *key,
                                int choice) {
    uint64_t bits = (uint32_t)(key->hash.low >> (32 * choice));
    return segment->slots + high_half(bits * segment->buckets) * BUCKET_SLOTS;
}

/* A bit for each slot whose upper half equals `wanted` under `mask`. Without the lock this is only
 * a filter: load the slot again before using it. */
SHM_INLINE unsigned bucket_match(const shm_word *bucket, uint64_t mask, uint64_t wanted) {
#ifdef HAS_SSE2
    const float *lanes = (const float *)(const void *)bucket;
    __m128i masks = _mm_set1_epi32((int)high_half(mask)),
            tags = _mm_set1_epi32((int)high_half(wanted));
    __m128 low = _mm_shuffle_ps(_mm_load_ps(lanes), _mm_load_ps(lanes + 4), 0xdd);
    __m128 high = _mm_shuffle_ps(_mm_load_ps(lanes + 8), _mm_load_ps(lanes + 12), 0xdd);
    __m128i equal =
        _mm_packs_epi32(_mm_cmpeq_epi32(_mm_and_si128(_mm_castps_si128(low), masks), tags),
                        _mm_cmpeq_epi32(_mm_and_si128(_mm_castps_si128(high), masks), tags));
    return (unsigned)_mm_movemask_epi8(_mm_packs_epi16(equal, _mm_setzero_si128()));
#else
    unsigned found = 0;
    for (unsigned index = 0; index < BUCKET_SLOTS; index++)
        found |= (unsigned)((word_get(&bucket[index]) & mask) == wanted) << index;
    return found;
#endif
}

SHM_INLINE unsigned bits_in_byte(unsigned byte) {
    byte -= byte >> 1 & 0x55;
    byte = (byte & 0x33) + (byte >> 2 & 0x33);
    return (byte + (byte >> 4)) & 0x0f;
}

/* SHM_OK with the key's slot and entry, expired or not; else SHM_NO or SHM_CORRUPT. */
SHM_INLINE int slot_find_locked(const struct shm_segment *segment, const struct shm_key *key,
                                shm_word **slot, struct shm_entry *entry) {
    for (int choice = 0; choice < 2; choice++) {
        shm_word *bucket = key_bucket(segment, key, choice);
        unsigned matches = bucket_match(bucket, SLOT_TAG_MASK, key_tag(key));
        for (; matches; matches &= matches - 1) {
            *slot = bucket + __builtin_ctz(matches);
            if (!entry_load(segment, offset_of(word_get(*slot)), entry))
                return SHM_CORRUPT;
            if (entry_has_key(segment, entry, key))
                return SHM_OK;
        }
    }
    return SHM_NO;
}

/* An empty slot in the emptier bucket, or NULL. While the first has plenty it wins, since readers
 * look there first. */
SHM_INLINE shm_word *slot_vacant_locked(const struct shm_segment *segment,
                                        const struct shm_key *key) {
    shm_word *bucket = key_bucket(segment, key, 0);
    unsigned vacant = bucket_match(bucket, SLOT_TAKEN, 0), count = bits_in_byte(vacant);
    if (count < 5) {
        shm_word *second = key_bucket(segment, key, 1);
        unsigned others = bucket_match(second, SLOT_TAKEN, 0);
        if (bits_in_byte(others) > count)
            return second + __builtin_ctz(others);
    }
    return vacant ? bucket + __builtin_ctz(vacant) : NULL;
}

/* Gives the entry that `word` names the highest use count. A lost race loses only this use. */
SHM_INLINE void slot_count_use(const struct shm_segment *segment, shm_word *slot, uint64_t word) {
    if ((word & SLOT_USE_MASK) == SLOT_USE_MASK)
        return;
    const struct shm_control *control = segment->control;
    bool counts = word & SLOT_MARKS ||
                  ring_span(segment, offset_of(word), offset_of(word_get(&control->head))) >=
                      word_get(&control->window_bytes);
    /* Relaxed: a swap continues the release sequence of the store that published the slot. */
    if (counts)
        atomic_compare_exchange_strong_explicit(slot, &word, word | SLOT_USE_MASK,
                                                memory_order_relaxed, memory_order_relaxed);
}

#endif
