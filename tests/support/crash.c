/* The countdown behind crash_point(), linked into test builds only. tests/support/builds.py arms
 * it. */
#include <signal.h>

#include "engine/shared.h"

#define EXPORTED __attribute__((visibility("default")))

static long passed, fatal_point;
static int fatal_signal;

/* Raises `signal_number` at the `point`th crash point from now, once. With 0, only counts. */
EXPORTED void shm_crash_arm(long point, int signal_number) {
    passed = 0;
    fatal_point = point;
    fatal_signal = signal_number;
}

EXPORTED long shm_crash_points_passed(void) { return passed; }

void crash_point(void) {
    if (++passed == fatal_point)
        raise(fatal_signal);
}
