/* The fields of each packed word, by name. No other file shifts a shared word. */
#ifndef SHM_WORDS_H
#define SHM_WORDS_H

#include <stdbool.h>

#include "shared.h"

SHM_INLINE uint32_t low_half(uint64_t word) { return (uint32_t)word; }
SHM_INLINE uint64_t high_half(uint64_t word) { return word >> 32; }
SHM_INLINE uint64_t halves(uint64_t high, uint32_t low) { return high << 32 | low; }

/* The region's state.
 *
 *   63                                              8 7       0
 *   | successor's id; if active, why a resize ended  |  phase  |
 */
SHM_INLINE uint64_t state_word(uint64_t detail, enum shm_phase phase) {
    return detail << STATE_DETAIL_SHIFT | phase;
}
SHM_INLINE uint64_t state_phase(uint64_t state) { return state & STATE_PHASE_MASK; }
SHM_INLINE uint64_t state_detail(uint64_t state) { return state >> STATE_DETAIL_SHIFT; }
SHM_INLINE bool state_is_retired(uint64_t state) { return state & STATE_RETIRED_MASK; }

/* A lock's owner; zero is nobody.
 *
 *   63          32 31        0
 *   | generation  |  row + 1  |
 */
SHM_INLINE uint64_t owner_word(uint64_t generation, uint32_t row) {
    return halves(generation, row + 1);
}
SHM_INLINE uint64_t owner_generation(uint64_t owner) { return high_half(owner); }
SHM_INLINE uint32_t owner_row(uint64_t owner) { return low_half(owner) - 1; }

/* An armed intent; zero is none.
 *
 *   63                    8 7      0
 *   | undo records in use  |  kind  |
 */
#define ARMED_ONE_RECORD (UINT64_C(1) << 8)
SHM_INLINE uint64_t armed_kind(uint64_t armed) { return armed % ARMED_ONE_RECORD; }
SHM_INLINE uint64_t armed_records(uint64_t armed) { return armed / ARMED_ONE_RECORD; }

/* The book of one size class; zero if it has no entries.
 *
 *   63                        32 31        0
 *   | largest entry's bytes / 8 |  entries  |
 */
SHM_INLINE uint64_t class_largest_bytes(uint64_t cell) { return high_half(cell) * 8; }
SHM_INLINE uint32_t class_entries(uint64_t cell) { return low_half(cell); }
SHM_INLINE uint64_t class_with_entry(uint64_t cell, uint64_t bytes) {
    return halves(u64_max(high_half(cell), bytes / 8), class_entries(cell) + 1);
}

/* A position in the ring.
 *
 *   63    32 31                0
 *   |  lap  |  ring offset / 8  |
 */
#define POSITION_ONE_LAP (UINT64_C(1) << 32)
SHM_INLINE uint32_t position_lap(uint64_t position) { return (uint32_t)high_half(position); }
SHM_INLINE uint64_t position_lap_start(uint64_t position) { return halves(high_half(position), 0); }
/* Of a position or a slot. */
SHM_INLINE uint64_t offset_of(uint64_t word) { return (uint64_t)low_half(word) * 8; }

/* A slot; zero is empty. The hot bit and the use count are its marks.
 *
 *   63 62          35  34  33 32 31                0
 *   | 1 |  hash tag  | hot | use | ring offset / 8 |
 */
#define SLOT_MARKS (SLOT_USE_MASK | SLOT_HOT)
#define SLOT_TAG_SHIFT 35
#define SLOT_TAG_BITS 28
/* `tag` and `marks` are in their places already. */
SHM_INLINE uint64_t slot_word(uint64_t tag, uint64_t marks, uint64_t offset) {
    return tag | marks | offset / 8;
}
SHM_INLINE uint64_t slot_use_count(uint64_t word) { return (word & SLOT_USE_MASK) / SLOT_USE_ONE; }
SHM_INLINE uint64_t slot_hash_tag(uint64_t word) { return (word & ~SLOT_TAKEN) >> SLOT_TAG_SHIFT; }
/* Spreads the tags evenly over `count` places. */
SHM_INLINE uint64_t slot_tag_scaled(uint64_t word, uint64_t count) {
    return slot_hash_tag(word) * count >> SLOT_TAG_BITS;
}

/* An entry's first word.
 *
 *   63      56   55   54   50 49      48 47       32 31          0
 *   | encoding | dead | spare | key type | key bytes | value bytes |
 */
SHM_INLINE uint64_t shape_of_key(enum shm_key_type type, uint64_t key_bytes) {
    return key_bytes << SHAPE_KEY_SHIFT | (uint64_t)type << SHAPE_KEY_TYPE_SHIFT;
}
SHM_INLINE uint64_t shape_word(uint64_t encoding, uint64_t key_shape, uint64_t value_bytes) {
    return encoding << SHAPE_ENCODING_SHIFT | key_shape | value_bytes;
}
SHM_INLINE unsigned shape_encoding(uint64_t shape) {
    return (unsigned)(shape >> SHAPE_ENCODING_SHIFT);
}
SHM_INLINE enum shm_key_type shape_key_type(uint64_t shape) {
    return shape >> SHAPE_KEY_TYPE_SHIFT & 3;
}
SHM_INLINE uint32_t shape_key_bytes(uint64_t shape) { return (uint16_t)(shape >> SHAPE_KEY_SHIFT); }
SHM_INLINE uint32_t shape_value_bytes(uint64_t shape) { return low_half(shape); }

/* An entry's second word. The low half of created_ms follows it.
 *
 *   63                   48 47            0
 *   | created_ms, high half |  deadline_ms  |
 */
#define TIMES_CREATED_SHIFT 48
SHM_INLINE uint64_t times_word(uint64_t created_ms, uint64_t deadline_ms) {
    return high_half(created_ms) << TIMES_CREATED_SHIFT | deadline_ms;
}
SHM_INLINE uint64_t times_deadline_ms(uint64_t times) { return times & DEADLINE_NEVER; }
SHM_INLINE uint64_t times_created_ms(uint64_t times, uint32_t created_low) {
    return halves(times >> TIMES_CREATED_SHIFT, created_low);
}
SHM_INLINE uint64_t times_with_deadline(uint64_t times, uint64_t deadline_ms) {
    return (times & ~DEADLINE_NEVER) | deadline_ms;
}

#endif
