/* Whole reads: a few tries without the lock, then one with it, so that none can starve. */
#include "read.h"

#include "hold.h"

static int try_key(struct shm_segment *segment, const struct shm_key *key, struct shm_read *read,
                   struct shm_sink *sink) {
    int status = read_find(segment, key, os_coarse_ms(), read);
    if (status != SHM_OK)
        return status;
    status = sink->copy(sink, segment, &read->entry, read->slot);
    return status == SHM_OK && !read_confirm(segment, read) ? SHM_RETRY : status;
}

static void expire_if_free(struct shm_engine *engine, struct shm_segment *segment,
                           const struct shm_key *key) {
    struct shm_hold hold;
    struct shm_entry entry;
    shm_word *slot;
    if (word_get(&segment->control->lock) ||
        hold_begin(&hold, engine, segment, os_coarse_ms()) != SHM_OK)
        return;
    hold_find(&hold, key, &slot, &entry);
    hold_end(&hold);
}

int read_key(struct shm_engine *engine, struct shm_key *key, bool count, struct shm_sink *sink) {
    struct shm_segment *segment = engine_place(engine, key);
    struct shm_read read;
    int status = SHM_RETRY;
    for (int tries = 0; status == SHM_RETRY && tries < READ_TRIES; tries++)
        status = try_key(segment, key, &read, sink);
    if (status == SHM_RETRY) {
        int locked = lock_try(engine, segment);
        if (locked < 0)
            return locked;
        status = try_key(segment, key, &read, sink);
        lock_release(segment);
    }
    if (status < 0)
        return status == SHM_RETRY ? SHM_CORRUPT : status;
    if (read_is_retired(engine))
        return SHM_MOVED;
    if (count && status == SHM_OK) {
        read_count_hit(engine, segment, read.slot, read.word);
    } else if (count) {
        word_bump(&engine->row->misses);
        if (read.slot)
            expire_if_free(engine, segment, key);
    }
    return status;
}

static int try_slot(struct shm_segment *segment, uint64_t index, struct shm_sink *sink) {
    struct shm_read read = {.slot = &segment->slots[index]};
    read.tail = word_acquire(&segment->control->tail);
    read.word = word_acquire(read.slot);
    if (!read.word)
        return SHM_NO;
    int status = entry_load(segment, offset_of(read.word), &read.entry)
                     ? sink->copy(sink, segment, &read.entry, read.slot)
                     : SHM_CORRUPT;
    return status == SHM_CALLER || read_confirm(segment, &read) ? status : SHM_RETRY;
}

int read_slot(struct shm_engine *engine, struct shm_segment *segment, uint64_t index,
              struct shm_sink *sink) {
    int status = SHM_RETRY;
    for (int tries = 0; status == SHM_RETRY && tries < READ_TRIES; tries++)
        status = try_slot(segment, index, sink);
    if (status == SHM_RETRY) {
        int locked = lock_try(engine, segment);
        if (locked < 0)
            return locked;
        status = try_slot(segment, index, sink);
        lock_release(segment);
    }
    return status == SHM_RETRY ? SHM_CORRUPT : status;
}
