/* The second proof of death, for a claim that is only a classic fcntl lock.
 *
 * The kernel drops such a lock when its process closes any descriptor of the file. Its holder
 * therefore also writes a record of itself into the lock file, and the byte is free only once that
 * very process has ended. The file is empty where every claim is pinned. */
#ifndef SHM_HOLDER_H
#define SHM_HOLDER_H

#include <stdbool.h>
#include <stdint.h>

/* Whether a record gives `byte` to a live process, which may be this one. */
bool holder_lives(int fd, uint64_t byte);
/* Needs the lock on `byte`. Returns the record's index, or -1 with errno. */
int holder_record(int fd, uint64_t byte);
void holder_erase(int fd, int index);

#endif
