/* The lock's slow paths: spinning, sleeping, waking, and taking over from the dead. */
#include "lock.h"

#include "process.h"

#define SPINS 200
#define SLEEP_US 4000
#define MAX_WAKES 64

int lock_contended(struct shm_engine *engine, struct shm_segment *segment) {
    shm_word *lock = &segment->control->lock;
    int status = engine->owner ? SHM_OK : process_join(engine);
    if (status < 0)
        return status;
    uint64_t owner = 0;
    for (int spin = 0; spin < SPINS; spin++) {
        owner = word_get(lock);
        if (!owner && atomic_compare_exchange_strong(lock, &owner, engine->owner))
            return SHM_OK;
        os_relax();
    }
    /* A dead owner's word never comes back, so the swap cannot take a later owner's lock. Our own
     * word can only be damage, since no call returns holding a lock. */
    if ((owner == engine->owner || !process_alive(engine, owner)) &&
        atomic_compare_exchange_strong(lock, &owner, engine->owner)) {
        word_set(&segment->control->books[BOOK_RECOVERIES], book(segment, BOOK_RECOVERIES) + 1);
        return SHM_OK;
    }
    engine->busy = segment;
    return SHM_BUSY;
}

void lock_sleep(struct shm_segment *segment) {
    atomic_fetch_add(&segment->control->waiters, 1);
    if (atomic_load(&segment->control->lock))
        os_semaphore_wait(segment->semaphore, SLEEP_US);
}

void lock_wake(struct shm_segment *segment) {
    /* Waiters that timed out or died are still counted; their wake-ups are harmless. */
    uint64_t waiters = u64_min(atomic_exchange(&segment->control->waiters, 0), MAX_WAKES);
    crash_point();
    while (waiters--)
        os_semaphore_post(segment->semaphore);
}
