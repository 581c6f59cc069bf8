/* The records in a lock file, and whether the process that one names still runs. */
#include "holder.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>
#ifdef __APPLE__
#include <sys/sysctl.h>
#endif

#include "os.h"

/* Whoever writes record N locks byte GUARD_BYTES + N meanwhile. */
#define GUARD_BYTES 256
#define MAX_RECORDS 65000
#define RECORDS_A_READ 128

struct record {
    uint64_t byte;
    uint64_t birth; /* Tells a reused pid. 0 if it is not known. */
    uint32_t boot;  /* A lock file on a disk outlives the machine's pids. 0 if it is not known. */
    uint32_t pid_space; /* The namespace in which the pid means something. */
    uint32_t program;   /* Tells a process from what it was before an exec. */
    int32_t pid;        /* 0 in a free record. */
};

struct sighting {
    uint64_t birth;
    bool is_zombie;
};

#ifdef __APPLE__
static uint32_t pid_space(void) { return 0; }

/* This lists zombies too. For a pid that is not in use it succeeds, and gives no bytes. */
static struct sighting look_at(pid_t pid) {
    struct kinfo_proc info;
    size_t length = sizeof info;
    int name[] = {CTL_KERN, KERN_PROC, KERN_PROC_PID, pid};
    if (sysctl(name, 4, &info, &length, NULL, 0) < 0 || length < sizeof info)
        return (struct sighting){0};
    struct timeval start = info.kp_proc.p_starttime;
    return (struct sighting){(uint64_t)start.tv_sec * 1000000 + (uint64_t)start.tv_usec,
                             info.kp_proc.p_stat == SZOMB};
}
#else
static uint32_t pid_space(void) {
    struct stat status;
    return stat("/proc/self/ns/pid", &status) == 0 ? (uint32_t)status.st_ino : 0;
}

/* Fields 3, 20 and 22 of proc_pid_stat(5). Field 2 is in brackets, and may hold anything.
 * They are read from the first thread's file, since qemu-user makes up a process's own. */
static struct sighting look_at(pid_t pid) {
    char text[1024], state;
    unsigned long long threads, birth;
    snprintf(text, sizeof text, "/proc/%d/task/%d/stat", pid, pid);
    int fd = open(text, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return (struct sighting){0};
    ssize_t length = read(fd, text, sizeof text - 1);
    close(fd);
    text[length < 0 ? 0 : length] = 0;
    const char *fields = strrchr(text, ')');
    if (!fields ||
        sscanf(fields,
               ") %c %*s %*s %*s %*s %*s %*s %*s %*s %*s %*s %*s %*s %*s %*s %*s %*s %llu %*s %llu",
               &state, &threads, &birth) != 3)
        return (struct sighting){0};
    /* The state is the first thread's, which the others may outlive. */
    return (struct sighting){birth, (state == 'Z' || state == 'X') && threads <= 1};
}
#endif

static const struct record *ourselves(void) {
    static struct record us;
    pid_t pid = getpid();
    if (us.pid != pid) {
        uint64_t boot;
        os_boot_id(&boot);
        us = (struct record){.birth = look_at(pid).birth,
                             .boot = (uint32_t)boot,
                             .pid_space = pid_space(),
                             .program = (uint32_t)os_monotonic_ms(),
                             .pid = pid};
    }
    return &us;
}

static bool is_of_another_boot(const struct record *record) {
    return record->boot && ourselves()->boot && record->boot != ourselves()->boot;
}

static bool is_live(const struct record *record) {
    /* Nothing can be learnt of a pid in another container, so there the lock alone decides. */
    if (record->pid <= 0 || record->pid_space != ourselves()->pid_space ||
        is_of_another_boot(record))
        return false;
    if (record->pid == ourselves()->pid)
        return record->program == ourselves()->program;
    if (kill(record->pid, 0) < 0 && errno == ESRCH)
        return false;
    struct sighting seen = look_at(record->pid);
    return !seen.is_zombie && (!seen.birth || !record->birth || seen.birth == record->birth);
}

static off_t record_offset(int index) { return (off_t)sizeof(struct record) * index; }

static int read_records(int fd, int first, struct record *records, size_t count) {
    ssize_t length = pread(fd, records, count * sizeof *records, record_offset(first));
    return length < 0 ? 0 : (int)((size_t)length / sizeof *records);
}

bool holder_lives(int fd, uint64_t byte) {
    struct record records[RECORDS_A_READ];
    int count = RECORDS_A_READ;
    for (int first = 0; first < MAX_RECORDS && count == RECORDS_A_READ; first += count) {
        count = read_records(fd, first, records, RECORDS_A_READ);
        for (int index = 0; index < count; index++)
            if (records[index].byte == byte && is_live(&records[index]))
                return true;
    }
    return false;
}

static bool is_free(int fd, int index) {
    struct record record;
    return !read_records(fd, index, &record, 1) || !record.pid || is_of_another_boot(&record) ||
           (record.pid_space == ourselves()->pid_space && !is_live(&record));
}

int holder_record(int fd, uint64_t byte) {
    struct record record = *ourselves();
    record.byte = byte;
    for (int index = 0; index < MAX_RECORDS; index++) {
        uint64_t guard = GUARD_BYTES + (uint64_t)index;
        if (!is_free(fd, index) || !os_lock_byte(fd, F_SETLK, F_WRLCK, guard))
            continue;
        ssize_t written =
            is_free(fd, index) ? pwrite(fd, &record, sizeof record, record_offset(index)) : 0;
        int cause = errno;
        os_lock_byte(fd, F_SETLK, F_UNLCK, guard);
        errno = cause;
        if (written)
            return written < 0 ? -1 : index;
    }
    errno = ENOLCK;
    return -1;
}

void holder_erase(int fd, int index) {
    /* The bytes exist, so only a failing disk can refuse, and the record then ends with us. */
    ssize_t written = pwrite(fd, &(struct record){0}, sizeof(struct record), record_offset(index));
    (void)written;
}
