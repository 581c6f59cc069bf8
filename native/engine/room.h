/* Makes room at the head by reclaiming, moving or evicting at the tail.
 *
 * After every write, the free bytes and the dead bytes at the tail add up to at least the largest
 * live entry. So the entry at the tail can always be copied before its old bytes are given up. */
#ifndef SHM_ROOM_H
#define SHM_ROOM_H

#include "hold.h"

/* SHM_RING_FULL if protected entries leave no room for `bytes` in place of `old` (which may be
 * NULL). Removes nothing but expired entries. */
int room_admit(struct shm_hold *hold, uint64_t bytes, const struct shm_entry *old);
/* Frees `bytes` at the head, for a write that was admitted. May move the entry being replaced. */
int room_make(struct shm_hold *hold, uint64_t bytes, uint64_t old_bytes);

#endif
