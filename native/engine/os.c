/* The system calls behind os.h. */
#include "os.h"

#include <fcntl.h>
#include <pthread.h>
#include <unistd.h>

/* Null unless the C library has it: glibc does from 2.30, and musl does not. */
extern int sem_clockwait(sem_t *, clockid_t, const struct timespec *) __attribute__((weak));

static struct flock one_byte(short type, uint64_t offset) {
    return (struct flock){
        .l_type = type, .l_whence = SEEK_SET, .l_start = (off_t)offset, .l_len = 1};
}

bool os_lock_byte(int fd, int command, short type, uint64_t offset) {
    struct flock lock = one_byte(type, offset);
    return fcntl(fd, command, &lock) == 0;
}

bool os_byte_is_locked(int fd, uint64_t offset) {
    struct flock lock = one_byte(F_WRLCK, offset);
    return fcntl(fd, F_GETLK, &lock) < 0 || lock.l_type != F_UNLCK;
}

sem_t *os_semaphore_open(const char *name) {
    sem_t *semaphore = sem_open(name, 0);
    return semaphore == SEM_FAILED ? NULL : semaphore;
}

void os_semaphore_close(sem_t *semaphore) { sem_close(semaphore); }
void os_semaphore_post(sem_t *semaphore) { sem_post(semaphore); }

void os_semaphore_wait(sem_t *semaphore, long timeout_us) {
    struct timespec until;
    clock_gettime(sem_clockwait ? CLOCK_MONOTONIC : CLOCK_REALTIME, &until);
    until.tv_nsec += timeout_us * 1000;
    until.tv_sec += until.tv_nsec / 1000000000;
    until.tv_nsec %= 1000000000;
    if (sem_clockwait)
        sem_clockwait(semaphore, CLOCK_MONOTONIC, &until);
    else
        sem_timedwait(semaphore, &until);
}

void os_sleep_us(long duration_us) {
    nanosleep(&(struct timespec){.tv_nsec = duration_us * 1000}, NULL);
}

uint64_t os_pid(void) { return (uint64_t)getpid(); }
int os_on_fork(void (*in_child)(void)) { return pthread_atfork(NULL, NULL, in_child); }
