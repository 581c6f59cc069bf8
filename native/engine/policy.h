/* Which entries may leave, and which should. docs/design.md gives the rule and its reasons. */
#ifndef SHM_POLICY_H
#define SHM_POLICY_H

#include "hold.h"

#define POLICY_EVICT UINT64_MAX

SHM_INLINE bool policy_is_volatile(enum shm_policy policy) {
    return policy == POLICY_VOLATILE_LRU || policy == POLICY_VOLATILE_RANDOM;
}

SHM_INLINE bool policy_protects(enum shm_policy policy, const struct shm_entry *entry) {
    return policy == POLICY_NOEVICTION || (policy_is_volatile(policy) && !entry_is_timed(entry));
}

SHM_INLINE uint64_t policy_protected_bytes(const struct shm_hold *hold) {
    uint64_t live = book(hold->segment, BOOK_LIVE_BYTES);
    if (policy_is_volatile(hold->engine->policy))
        return u64_less(live, book(hold->segment, BOOK_TIMED_BYTES));
    return hold->engine->policy == POLICY_NOEVICTION ? live : 0;
}

/* The ghost table's cell for a slot word or tag, or NULL before the first eviction. */
SHM_INLINE uint16_t *policy_ghost(const struct shm_hold *hold, uint64_t word) {
    uint64_t in_use =
        u64_min(word_get(&hold->segment->control->ghosts_in_use), hold->engine->ghost_count);
    return in_use ? &hold->segment->ghosts[slot_tag_scaled(word, in_use)] : NULL;
}

/* A use count of 2 or 3: the hand has not passed twice since the entry was used. */
#define SLOT_RECENT (2 * SLOT_USE_ONE)
/* Laps that the hand makes while a segment's worth of entries comes in. */
#define HAND_LAPS 3
/* The hand counts in 256ths of a slot. */
#define HAND_BUCKET (256 * BUCKET_SLOTS)

#define FEW_ENTRIES 64
#define HANDFUL_ENTRIES 8

/* Few entries of this size fill the segment. */
SHM_INLINE bool policy_is_bulky(const struct shm_segment *segment, uint64_t bytes) {
    return bytes > segment->ring_bytes / FEW_ENTRIES;
}

/* What a write can still afford to move, as the lowest use count that may keep an entry. */
enum policy_spare { SPARE_USED = 1, SPARE_RECENT, SPARE_LATEST, SPARE_NONE };

/* Ages the buckets from `first` up to `end`, both taken modulo their number. */
void policy_age_buckets(struct shm_segment *segment, uint64_t first, uint64_t end);

_Static_assert(HAND_BUCKET <= SHM_MIN_RING_BYTES, "policy_age divides by their ratio");

/* Advances the hand for `bytes` of growth: by their share of the ring, or by a slot and a half
 * if that is more. Among a handful of entries, part of a lap would age one and spare an older one,
 * with no others to choose from. There each write makes a lap, so use counts give the order. */
SHM_INLINE void policy_age(struct shm_hold *hold, uint64_t bytes) {
    struct shm_segment *segment = hold->segment;
    uint64_t share = bytes * segment->buckets / (segment->ring_bytes / HAND_BUCKET);
    uint64_t from = word_get(&segment->control->hand);
    uint64_t to = from + HAND_LAPS * u64_max(share, HAND_BUCKET * 3 / 2 / BUCKET_SLOTS);
    if (unlikely(bytes * (HANDFUL_ENTRIES + 1) > segment->ring_bytes) &&
        book(segment, BOOK_ENTRIES) < HANDFUL_ENTRIES)
        to = from + (uint64_t)segment->buckets * HAND_BUCKET;
    word_set(&segment->control->hand, to);
    if (from / HAND_BUCKET != to / HAND_BUCKET)
        policy_age_buckets(segment, from / HAND_BUCKET, to / HAND_BUCKET);
}

/* The marks a new key starts with: hot if it was dropped cold a short while ago. */
uint64_t policy_admit(struct shm_hold *hold, uint64_t tag, uint64_t bytes);
/* For an evictable entry at the tail: the marks to move it with, or POLICY_EVICT. */
uint64_t policy_judge(struct shm_hold *hold, uint64_t word, uint64_t entry_bytes,
                      uint64_t incoming_bytes, enum policy_spare spare);
void policy_evict(struct shm_hold *hold, shm_word *slot, const struct shm_entry *entry);
/* Empties a slot in one of the key's two full buckets; or SHM_SLOTS_FULL, having changed nothing.
 */
int policy_free_slot(struct shm_hold *hold, const struct shm_key *key, shm_word **slot);

#endif
