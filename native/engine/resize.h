/* Moving to a successor region while writers go on.
 *
 * The old region stays the authority. While its phase is PHASE_MIRRORING, every commit is repeated
 * in the successor before the old lock is released, and the resizer copies the rest under the same
 * locks. One swap of the state word, with all the old locks held, then retires the old region.
 * Whatever goes wrong before that abandons the successor and harms nothing. */
#ifndef SHM_RESIZE_H
#define SHM_RESIZE_H

#include "hold.h"

/* Repeats a commit of the entry at `offset`. Abandons the resize if it cannot. */
void resize_mirror(struct shm_hold *hold, uint64_t offset, bool removed);

struct shm_resize_cursor {
    bool started;
    uint64_t position;
    uint64_t end;
    uint64_t copied;
};

/* Copies the next few entries, oldest first. SHM_NO when the segment is done; SHM_MOVED if the
 * resize was abandoned. */
int resize_copy(struct shm_engine *engine, struct shm_segment *segment,
                struct shm_resize_cursor *cursor);
int resize_commit(struct shm_engine *engine);

/* Retires a region whose lock file is gone, so that its locks cannot be taken, and copies it into a
 * successor that has the same geometry and lacks only its magic. A segment that stays locked is
 * left empty, since its holder may yet change it. False if the region was retired already. */
bool resize_hand_over(void *region, void *successor, uint64_t size);

#endif
