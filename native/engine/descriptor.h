/* File descriptors that we can tell from the application's.
 *
 * A program may close every descriptor at any time, as a daemon does, and its next files then get
 * our numbers. So each of ours is left at a file offset that no other has, and is used or closed
 * only while it is still there. None is below 3, where a stray write to stderr would find it. */
#ifndef SHM_DESCRIPTOR_H
#define SHM_DESCRIPTOR_H

#include <stdbool.h>
#include <sys/stat.h>
#include <sys/types.h>

/* All zero is a closed one. */
struct descriptor {
    int fd;
    off_t mark;
};

/* What a path led to when it was judged fit for use. */
struct judged_file {
    const char *path;
    ino_t inode;
    uid_t uid;
};
#define ANY_UID ((uid_t)(-1))

/* Opens for reading and writing, with `flags` besides, and follows no link. False sets errno. */
bool descriptor_open(struct descriptor *descriptor, const char *path, int flags,
                     struct stat *status);
/* Likewise, and fails with ENOENT if the path has come to lead to another file. */
bool descriptor_reopen(struct descriptor *descriptor, const struct judged_file *file,
                       struct stat *status);
bool descriptor_is_ours(const struct descriptor *descriptor);
/* Leaves errno alone. */
void descriptor_close(struct descriptor *descriptor);

#endif
