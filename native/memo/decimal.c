/* Python's own conversion of a float takes longer than a whole hit. In the range that `repr` writes
 * without an exponent, 128-bit integers give the same digits exactly. */
#include "decimal.h"

#include <math.h>
#include <stdbool.h>
#include <string.h>

__extension__ typedef unsigned __int128 wide;

#define FRACTION_BITS 52
#define IMPLIED_BIT (UINT64_C(1) << FRACTION_BITS)
#define EXPONENT_BIAS 1023

static char *digits_of(uint64_t number, char *end) {
    do {
        *--end = (char)('0' + number % 10);
        number /= 10;
    } while (number);
    return end;
}

static char *with_sign(bool negative, char *start) {
    if (negative)
        *--start = '-';
    return start;
}

char *decimal_of_int(int64_t number, char *end) {
    return with_sign(number < 0, digits_of(number < 0 ? -(uint64_t)number : (uint64_t)number, end));
}

static uint64_t power_of_five(int exponent) {
    uint64_t power = 1;
    for (uint64_t square = 5; exponent; exponent >>= 1, square *= square)
        power *= exponent & 1 ? square : 1;
    return power;
}

/* The decimals that read back as the float are those in (low, high], in units of 10^-places. */
struct interval {
    uint64_t low, high;
    uint64_t unit; /* What the digits dropped so far were worth. */
    int places;
};

static inline bool drop_digits(struct interval *interval, uint64_t power, int count) {
    if (interval->places < count || interval->low / power == interval->high / power)
        return false;
    *interval = (struct interval){interval->low / power, interval->high / power,
                                  interval->unit * power, interval->places - count};
    return true;
}

/* The fewest digits that read back as `size`, and of those the nearest.
 *
 * Any decimal between the midpoints to its two neighbours will do. For 0.3 those are
 * 0.29999999999999996114 and 0.30000000000000001665. Digits are dropped from both for as long as
 * they differ, which leaves (2, 3] tenths. A midpoint has more digits than the float itself, so it
 * is never the answer, and it does not matter which ends are open. */
static uint64_t shortest(double size, int *places) {
    uint64_t bits;
    memcpy(&bits, &size, sizeof bits);
    uint64_t mantissa = (bits & (IMPLIED_BIT - 1)) | IMPLIED_BIT;
    int exponent = (int)(bits >> FRACTION_BITS) - EXPONENT_BIAS;
    /* Enough for 17 digits, and at most 19: 1233 / 4096 is just under log10(2). */
    int scale = 22 - (exponent * 1233 + 5 * 4096) / 4096;
    /* size * 10^scale is `exact` >> `shift`, and one unit of the mantissa is four quarters. */
    uint64_t quarter = power_of_five(scale);
    wide exact = (wide)(4 * mantissa) * quarter;
    int shift = FRACTION_BITS + 2 - exponent - scale;
    uint64_t below = mantissa == IMPLIED_BIT ? quarter : 2 * quarter;
    struct interval interval = {(uint64_t)((exact - below) >> shift),
                                (uint64_t)((exact + 2 * quarter) >> shift), 1, scale};
    while (drop_digits(&interval, 10000, 4))
        continue;
    drop_digits(&interval, 100, 2);
    drop_digits(&interval, 10, 1);
    uint64_t digits = (uint64_t)(exact >> shift) / interval.unit;
    wide unit = (wide)interval.unit << shift, rest = exact - digits * unit;
    digits += 2 * rest > unit || (2 * rest == unit && digits % 2);
    *places = interval.places;
    return digits <= interval.low ? digits + 1 : digits > interval.high ? digits - 1 : digits;
}

char *decimal_of_float(double number, char *end) {
    double size = fabs(number);
    int places = 0;
    if (size != 0 && !(size >= 1e-4 && size < 1e15))
        return NULL;
    uint64_t digits = size == 0 ? 0 : shortest(size, &places);
    if (!places)
        *--end = '0';
    for (; places; places--, digits /= 10)
        *--end = (char)('0' + digits % 10);
    *--end = '.';
    return with_sign(signbit(number), digits_of(digits, end));
}
