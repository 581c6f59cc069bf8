/* The engine's system calls: clocks, byte locks and semaphores. Linux only. */
#ifndef SHM_OS_H
#define SHM_OS_H

#include <semaphore.h>
#include <stdbool.h>
#include <sys/types.h>
#include <time.h>

#include "shared.h"

/* The coarse clock trails the precise one by a scheduler tick, at most 10 ms. A deadline nearer
 * than this is judged by the precise clock. */
#define COARSE_MARGIN_MS 100

SHM_INLINE uint64_t os_clock_ms(clockid_t clock) {
    struct timespec now;
    clock_gettime(clock, &now);
    return (uint64_t)now.tv_sec * 1000 + (uint32_t)now.tv_nsec / 1000000;
}

SHM_INLINE uint64_t os_coarse_ms(void) { return os_clock_ms(CLOCK_REALTIME_COARSE); }
SHM_INLINE uint64_t os_precise_ms(void) { return os_clock_ms(CLOCK_REALTIME); }
SHM_INLINE uint64_t os_monotonic_ms(void) { return os_clock_ms(CLOCK_MONOTONIC); }

/* The coarse clock rounded down to the second, which glibc reads in a few instructions. */
SHM_INLINE uint64_t os_second_ms(void) {
#ifdef __GLIBC__
    return (uint64_t)time(NULL) * 1000;
#else
    return os_coarse_ms() / 1000 * 1000;
#endif
}

SHM_INLINE void os_relax(void) {
#if defined(__x86_64__)
    __builtin_ia32_pause();
#elif defined(__aarch64__)
    __asm__ volatile("isb");
#endif
}

/* One fcntl on one byte, which never waits. False sets errno. */
bool os_lock_byte(int fd, int command, short type, uint64_t offset);
/* Sees every lock but this process's classic ones. Says yes when it cannot tell. */
bool os_byte_is_locked(int fd, uint64_t offset);

sem_t *os_semaphore_open(const char *name); /* NULL sets errno. */
void os_semaphore_close(sem_t *semaphore);
void os_semaphore_post(sem_t *semaphore);
void os_semaphore_wait(sem_t *semaphore, long timeout_us); /* A signal ends it early. */

void os_sleep_us(long duration_us);
uint64_t os_pid(void);
int os_on_fork(void (*in_child)(void));

#endif
