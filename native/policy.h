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
    return in_use ? &hold->segment->ghosts[(word >> 35 & 0xfffffff) * in_use >> 28] : NULL;
}

/* The marks a new key starts with: hot if it was dropped cold a short while ago. */
uint64_t policy_admit(struct shm_hold *hold, uint64_t tag);
/* For an evictable entry at the tail: the marks to move it with, or POLICY_EVICT. */
uint64_t policy_judge(struct shm_hold *hold, uint64_t word, uint64_t incoming_bytes);
void policy_evict(struct shm_hold *hold, shm_word *slot, const struct shm_entry *entry);
/* Empties a slot in one of the key's two full buckets; or SHM_SLOTS_FULL, having changed nothing.
 */
int policy_free_slot(struct shm_hold *hold, const struct shm_key *key, shm_word **slot);

#endif
