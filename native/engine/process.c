/* Rows of the process table: claiming one, and telling the dead from the slow. */
#include "process.h"

#include <errno.h>

static struct shm_engine *engines;

/* A region and its successor share the lock file, each with a range of its own.
 *
 *   | low 40 bits of the region's id, plus 1 | row : 16 |
 */
static uint64_t row_byte(const struct shm_engine *engine, uint32_t row) {
    uint64_t range = (engine->region_id & UINT64_C(0xffffffffff)) + 1;
    return range * SHM_MAX_PROCESSES + row;
}

static void forget_row(struct shm_engine *engine) {
    engine->owner = 0;
    engine->row = &engine->no_row;
    engine->checked_ms = NOT_CHECKED;
}

static void forget_all_rows(void) {
    for (struct shm_engine *engine = engines; engine; engine = engine->next)
        forget_row(engine);
}

static bool is_held(const struct shm_engine *engine, uint32_t row) {
    return byte_is_claimed(engine->lock_file, row_byte(engine, row));
}

static bool is_current(const struct shm_engine *engine, uint64_t owner) {
    uint32_t row = owner_row(owner);
    return row < engine->row_count &&
           (uint32_t)atomic_load(&engine->rows[row].generation) == owner_generation(owner);
}

int process_enrol(struct shm_engine *engine, struct lock_file *lock_file) {
    static bool watching_forks;
    int error = watching_forks ? 0 : os_on_fork(forget_all_rows);
    if (error) {
        errno = error;
        return SHM_SYSTEM;
    }
    watching_forks = true;
    engine->lock_file = lock_file_share(lock_file);
    engine->next = engines;
    engines = engine;
    return SHM_OK;
}

void process_withdraw(struct shm_engine *engine) {
    if (!engine->lock_file)
        return;
    claim_release(engine->lock_file, &engine->row_claim);
    struct shm_engine **link = &engines;
    while (*link != engine)
        link = &(*link)->next;
    *link = engine->next;
    lock_file_close(engine->lock_file);
    engine->lock_file = NULL;
    forget_row(engine);
}

SHM_COLD int process_join(struct shm_engine *engine) {
    if (engine->owner && is_current(engine, engine->owner)) {
        claim_renew(engine->lock_file, &engine->row_claim);
        return SHM_OK;
    }
    claim_release(engine->lock_file, &engine->row_claim);
    forget_row(engine);
    uint64_t first = atomic_fetch_add(&engine->header->next_row, 1) % engine->row_count;
    for (uint32_t step = 0; step < engine->row_count; step++) {
        uint32_t row = (uint32_t)((first + step) % engine->row_count);
        enum claim_result result =
            claim_take(engine->lock_file, row_byte(engine, row), false, &engine->row_claim);
        if (result == CLAIM_FAILED)
            return SHM_SYSTEM;
        if (result == CLAIM_BUSY)
            continue;
        /* Until this store the row's dead predecessor looks alive, which only delays a takeover. */
        crash_point();
        uint64_t generation = atomic_fetch_add(&engine->rows[row].generation, 1) + 1;
        engine->row = &engine->rows[row];
        word_set(&engine->row->pid, os_pid());
        engine->owner = owner_word(generation, row);
        return SHM_OK;
    }
    return SHM_NO_ROW;
}

SHM_COLD bool process_alive(const struct shm_engine *engine, uint64_t owner) {
    return is_current(engine, owner) && is_held(engine, owner_row(owner));
}

uint64_t process_pid(const struct shm_engine *engine, uint64_t owner) {
    uint32_t row = owner_row(owner);
    return row < engine->row_count ? word_get(&engine->rows[row].pid) : 0;
}

unsigned process_count(const struct shm_engine *engine) {
    unsigned count = 0;
    for (uint32_t row = 0; row < engine->row_count; row++)
        count += word_get(&engine->rows[row].pid) && is_held(engine, row);
    return count;
}
