/* One segment: reads that take no lock, commits, and the takeover of a dead owner's lock.
 *
 * Two writers overwrite two keys in a ring of four entries while a reader reads one key. A writer
 * may be killed before any of its stores; a new process then takes its row. Each statement is one
 * shared load or store of the C function that its block is named after, in the same order.
 *
 * Spin checks, over every interleaving, that
 *   - the reader gets one whole value that its key had during the call, and never a miss;
 *   - one live process at most is inside the lock, and no writer waits for ever;
 *   - each holder finds the books right, and every live entry between the tail and the head.
 *
 * Left out: weak memory (Spin is sequentially consistent), entries of different sizes, deadlines,
 * eviction, clear, resize, and the lock that a reader takes after four overtaken tries.
 *
 *   spin -a segment.pml && cc -O2 -DSAFETY -o pan pan.c && ./pan
 *
 * Each of -DNO_CONFIRMATION, -DSTEAL_FROM_THE_LIVING, -DNO_GENERATION and -DNO_REPAIR, given to
 * spin, takes one safeguard out; tests/engine/test_protocol_model.py shows that each is needed. */

#define RING 4
#define KEYS 2
#define ROWS 2
#ifndef WRITES
#define WRITES 3
#endif
#ifndef KILLS
#define KILLS 2
#endif

/* The region. A position is lap * RING + offset; a slot holds only the offset. */
byte tail, head = KEYS;
byte slot[KEYS];
byte entry_key[RING], first_half[RING], second_half[RING];
byte lock; /* 0, or generation * ROWS + row + 1 */
byte generation[ROWS];
byte armed; /* 0, or 1 + the undo records in use */
byte commit_slot, commit_value, head_after, undo;
byte overwrites; /* Stands for all the books. */

/* The kernel's locks on the bytes of the lock file. */
bool byte_held[ROWS];

/* Known only to the checks. */
byte version[KEYS];
bool inside[ROWS];
byte writes_left = WRITES, kills_left = KILLS;

#define ROW_OF(owner) ((owner - 1) % ROWS)
#ifdef NO_GENERATION
#define IS_CURRENT(owner) true
#else
#define IS_CURRENT(owner) (generation[ROW_OF(owner)] == (owner - 1) / ROWS)
#endif
#define AHEAD(offset, position) ((offset + RING - position % RING) % RING)
#define IS_SOUND(k) (AHEAD(slot[k], tail) < head - tail && entry_key[slot[k]] == k && \
                     first_half[slot[k]] == version[k] && second_half[slot[k]] == version[k])

/* Nothing reads a disarmed intent, and forgetting it spares states. */
#define DISARM armed = 0; commit_slot = 0; commit_value = 0; head_after = 0; undo = 0

/* A store, or death just before it. */
#define STORE(statement) if \
    :: atomic { statement } \
    :: atomic { kills_left -> kills_left--; inside[row] = false; byte_held[row] = false; \
                me = 0; key = 0; moved = 0; goto process_join } \
    fi

inline lock_try() {
    do
    :: atomic { lock == 0 -> lock = me; break }
    :: atomic { lock != 0 -> owner = lock };
       if
       :: IS_CURRENT(owner) ->
          if
          :: byte_held[ROW_OF(owner)] ->
#ifdef STEAL_FROM_THE_LIVING
             skip
#else
             /* lock_sleep, until trying again could end differently. */
             atomic { lock != owner || !IS_CURRENT(owner) || !byte_held[ROW_OF(owner)] ->
                      owner = 0 }
#endif
          :: else
          fi
       :: else
       fi;
       atomic {
           if
           :: owner && lock == owner -> lock = me; owner = 0; break
           :: else -> owner = 0
           fi
       }
    od;
    atomic { assert(!inside[1 - row]); inside[row] = true }
}

inline finish() {
    STORE(head = head_after);
    STORE(DISARM)
}

inline repair() {
    if
    :: armed && slot[commit_slot] == commit_value -> finish()
    :: armed && slot[commit_slot] != commit_value ->
       if
       :: armed > 1 -> STORE(overwrites = undo)
       :: else
       fi;
       STORE(DISARM)
    :: else
    fi
}

/* ring_put_entry or ring_copy_entry, then commit_put or commit_move. */
inline append(k, is_new) {
    STORE(entry_key[head % RING] = k);
    STORE(first_half[head % RING] = version[k] + is_new);
    STORE(second_half[head % RING] = version[k] + is_new);
    /* Nothing reads these three until the intent is armed. */
    STORE(commit_slot = k; commit_value = head % RING; head_after = head + 1);
    STORE(armed = 1);
    if
    :: is_new -> STORE(undo = overwrites); STORE(armed = 2); STORE(overwrites++)
    :: else
    fi;
    STORE(slot[k] = commit_value; version[k] = version[k] + is_new);
    finish()
}

/* Frees room for the write, and a reserve in which to move the entry at the tail. */
inline room_make() {
    do
    :: RING - (head - tail) >= 2 -> break
    :: else ->
       moved = entry_key[tail % RING];
       if
       :: slot[moved] != tail % RING
       :: slot[moved] == tail % RING && moved == key && head - tail < RING -> break
       :: else -> assert(head - tail < RING); append(moved, 0)
       fi;
       STORE(tail++; moved = 0)
    od
}

proctype writer(byte row) {
    byte me, owner, key, moved;
process_join:
    byte_held[row] = true;
    atomic { generation[row]++; me = generation[row] * ROWS + row + 1 };
    do
    :: atomic { writes_left -> writes_left-- };
       lock_try();
#ifndef NO_REPAIR
       repair();
#endif
       assert(overwrites == version[0] + version[1] && IS_SOUND(0) && IS_SOUND(1));
       if
       :: key = 0
       :: key = 1
       fi;
       room_make();
       append(key, 1);
       STORE(inside[row] = false; lock = 0; key = 0; moved = 0)
    :: !writes_left -> break
    od
}

proctype reader() {
    byte oldest, seen_tail, offset, key, first, second;
    /* A retry starts afresh, so it is held to the version of its own start. */
read_find:
    atomic { oldest = version[0]; seen_tail = tail };
    offset = slot[0];
    key = entry_key[offset];
    first = first_half[offset];
    second = second_half[offset];
#ifndef NO_CONFIRMATION
    atomic {
        if
        :: tail - seen_tail <= AHEAD(offset, seen_tail)
        :: else -> oldest = 0; seen_tail = 0; offset = 0; key = 0; first = 0; second = 0;
                   goto read_find
        fi
    }
#endif
    assert(key == 0 && first == second && oldest <= first && first <= version[0])
}

init {
    atomic {
        slot[1] = 1;
        entry_key[1] = 1;
        run writer(0);
        run writer(1);
        run reader()
    }
}
