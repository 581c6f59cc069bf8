/* A walk over a region's keys, a batch at a time and without locks.
 *
 * Slots never relocate, so a key that stays is met exactly once. The walk works on a retired region
 * too. It says only which keys were in the slots: look each up in the current region to use it. */
#ifndef SHM_SCAN_H
#define SHM_SCAN_H

#include "engine.h"

/* A batch ends at this many keys, or with the key that takes it past this many bytes. */
#define SCAN_KEYS 256
#define SCAN_BYTES 16384

struct shm_scan {
    struct shm_key prefix; /* With NULL for its bytes, keys of every type match. */
    uint64_t slot;         /* The next to look at. Slots are numbered through all the segments. */
    uint64_t end_slot;     /* At most scan_slots. */
    unsigned count;
    struct shm_key keys[SCAN_KEYS];
    uint8_t bytes[SCAN_BYTES + SHM_MAX_KEY_BYTES];
};

SHM_INLINE uint64_t scan_slots(const struct shm_engine *engine) {
    return (uint64_t)(engine->segment_mask + 1) * engine->segments[0].buckets * BUCKET_SLOTS;
}

/* Replaces the batch with the next, which may be empty. SHM_NO if the walk is over. After a
 * failure the batch is empty, and the same step can be tried again. */
int scan_step(struct shm_engine *engine, struct shm_scan *scan);

#endif
