/* Opens descriptors above stdio, and marks them. */
#include "descriptor.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#include "os.h"

/* From 8 to 12 GiB, which every file system can seek to. */
static off_t next_mark(void) {
    static _Atomic uint32_t count;
    if (!atomic_load(&count))
        atomic_store(&count, (uint32_t)(os_clock_ms(clock_gettime, CLOCK_REALTIME) * 2654435761u));
    return ((off_t)2 << 32) + atomic_fetch_add(&count, 1);
}

/* Moving a low descriptor up afterwards would leave a moment for another thread to write to it. So
 * the free numbers below 3 are first filled with something that cannot be written. */
static int open_above_stdio(const char *path, int flags) {
    int plugs[3], plugged = 0;
    for (int number = 0; number < 3; number++)
        if (fcntl(number, F_GETFD) < 0)
            plugs[plugged++] = open("/", O_RDONLY | O_CLOEXEC);
    int fd = open(path, flags, 0600);
    if (fd >= 0 && fd < 3) {
        int low = fd;
        fd = fcntl(low, F_DUPFD_CLOEXEC, 3);
        close(low);
    }
    int cause = errno;
    while (plugged--)
        if (plugs[plugged] >= 0)
            close(plugs[plugged]);
    errno = cause;
    return fd;
}

bool descriptor_open(struct descriptor *descriptor, const char *path, int flags,
                     struct stat *status) {
    int fd = open_above_stdio(path, flags | O_RDWR | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK);
    off_t mark = next_mark();
    *descriptor = (struct descriptor){0};
    if (fd < 0)
        return false;
    if (fstat(fd, status) < 0 || lseek(fd, mark, SEEK_SET) < 0) {
        int cause = errno;
        close(fd);
        errno = cause;
        return false;
    }
    *descriptor = (struct descriptor){fd, mark};
    return true;
}

bool descriptor_reopen(struct descriptor *descriptor, const struct judged_file *file,
                       struct stat *status) {
    if (!descriptor_open(descriptor, file->path, 0, status))
        return false;
    if (S_ISREG(status->st_mode) && status->st_ino == file->inode &&
        (file->uid == ANY_UID || status->st_uid == file->uid))
        return true;
    descriptor_close(descriptor);
    errno = ENOENT;
    return false;
}

bool descriptor_is_ours(const struct descriptor *descriptor) {
    return descriptor->mark && lseek(descriptor->fd, 0, SEEK_CUR) == descriptor->mark;
}

void descriptor_close(struct descriptor *descriptor) {
    int cause = errno;
    if (descriptor_is_ours(descriptor))
        close(descriptor->fd);
    *descriptor = (struct descriptor){0};
    errno = cause;
}
