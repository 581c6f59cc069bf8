/* The system calls behind os.h, and the process's list of open lock files. */
#include "os.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

static struct os_lock_file *lock_files;

static bool is_file(const struct os_lock_file *file, const struct stat *status) {
    return file->device == status->st_dev && file->inode == status->st_ino;
}

bool os_lock_file_intact(const struct os_lock_file *file) {
    struct stat status;
    return fstat(file->fd, &status) == 0 && is_file(file, &status);
}

static struct os_lock_file *share_open_file(const struct stat *status) {
    for (struct os_lock_file *file = lock_files; file; file = file->next) {
        if (is_file(file, status) && os_lock_file_intact(file)) {
            file->users++;
            return file;
        }
    }
    return NULL;
}

struct os_lock_file *os_lock_file_open(const char *path, bool create) {
    struct stat status;
    struct os_lock_file *file;
    if (lstat(path, &status) == 0 && (file = share_open_file(&status)))
        return file;
    /* fs.protected_regular refuses O_CREAT on another user's file, even to root. */
    const int flags = O_RDWR | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK;
    int fd;
    do {
        fd = open(path, flags);
        if (fd < 0 && errno == ENOENT && create)
            fd = open(path, flags | O_CREAT | O_EXCL, 0600);
    } while (fd < 0 && errno == EEXIST);
    if (fd < 0)
        return NULL;
    if (fstat(fd, &status) < 0 || !(file = malloc(sizeof *file))) {
        int cause = errno;
        close(fd);
        errno = cause;
        return NULL;
    }
    *file = (struct os_lock_file){fd, 1, status.st_dev, status.st_ino, lock_files};
    return lock_files = file;
}

void os_lock_file_close(struct os_lock_file *file) {
    if (--file->users)
        return;
    bool reopened = false;
    for (struct os_lock_file **link = &lock_files; *link;) {
        if (*link == file) {
            *link = file->next;
        } else {
            reopened |= (*link)->fd == file->fd;
            link = &(*link)->next;
        }
    }
    if (!reopened && os_lock_file_intact(file))
        close(file->fd);
    free(file);
}

static struct flock one_byte(short type, uint64_t offset) {
    return (struct flock){
        .l_type = type, .l_whence = SEEK_SET, .l_start = (off_t)offset, .l_len = 1};
}

int os_byte_lock(const struct os_lock_file *file, uint64_t offset) {
    struct flock lock = one_byte(F_WRLCK, offset);
    if (fcntl(file->fd, F_SETLK, &lock) == 0)
        return 1;
    return errno == EAGAIN || errno == EACCES ? 0 : -1;
}

void os_byte_unlock(const struct os_lock_file *file, uint64_t offset) {
    struct flock lock = one_byte(F_UNLCK, offset);
    fcntl(file->fd, F_SETLK, &lock);
}

bool os_byte_held(const struct os_lock_file *file, uint64_t offset) {
    struct flock lock = one_byte(F_WRLCK, offset);
    return fcntl(file->fd, F_GETLK, &lock) < 0 || lock.l_type != F_UNLCK ||
           !os_lock_file_intact(file);
}

sem_t *os_semaphore_open(const char *name) {
    sem_t *semaphore = sem_open(name, 0);
    return semaphore == SEM_FAILED ? NULL : semaphore;
}

void os_semaphore_close(sem_t *semaphore) { sem_close(semaphore); }
void os_semaphore_post(sem_t *semaphore) { sem_post(semaphore); }

void os_semaphore_wait(sem_t *semaphore, long timeout_us) {
    struct timespec until;
    clock_gettime(CLOCK_REALTIME, &until);
    until.tv_nsec += timeout_us * 1000;
    until.tv_sec += until.tv_nsec / 1000000000;
    until.tv_nsec %= 1000000000;
    sem_timedwait(semaphore, &until);
}

void os_sleep_us(long duration_us) {
    nanosleep(&(struct timespec){.tv_nsec = duration_us * 1000}, NULL);
}

uint64_t os_pid(void) { return (uint64_t)getpid(); }
int os_on_fork(void (*in_child)(void)) { return pthread_atfork(NULL, NULL, in_child); }
