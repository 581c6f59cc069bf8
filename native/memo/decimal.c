/* Python's own conversion of a float takes longer than three hits. This gives the same digits by
 * Raffaello Giulietti's Schubfach method, and a test holds the two equal. */
#include "decimal.h"

#include <math.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

__extension__ typedef unsigned __int128 wide;

#define FRACTION_BITS 52
#define IMPLIED_BIT (UINT64_C(1) << FRACTION_BITS)
#define EXPONENT_BIAS 1023
/* The powers of ten that scale any float to 16 or 17 digits. */
#define MIN_POWER (-292)
#define MAX_POWER 324
/* The last whose odd part fits 128 bits. */
#define MAX_EXACT_POWER 55
/* Room for 10^324 above two spare words, and for 128 bits of 10^-292. */
#define WORDS 20

/* The leading 128 bits of each, rounded up. */
static wide powers[MAX_POWER - MIN_POWER + 1];

/* `words` has its lowest first. */
static wide leading_bits(const uint64_t *words) {
    int top = WORDS - 1;
    while (!words[top])
        top--;
    int shift = __builtin_clzll(words[top]);
    return ((wide)words[top] << 64 | words[top - 1]) << shift | (wide)words[top - 2] << shift >> 64;
}

static void make_powers(void) {
    uint64_t growing[WORDS] = {[2] = 1}, shrinking[WORDS] = {[WORDS - 1] = 1};
    for (int power = 0; power <= MAX_POWER; power++) {
        powers[power - MIN_POWER] = leading_bits(growing) + (power > MAX_EXACT_POWER);
        wide carry = 0;
        for (int index = 0; index < WORDS; index++, carry >>= 64) {
            carry += (wide)growing[index] * 10;
            growing[index] = (uint64_t)carry;
        }
    }
    for (int power = -1; power >= MIN_POWER; power--) {
        wide rest = 0;
        for (int index = WORDS - 1; index >= 0; index--, rest %= 10) {
            rest = rest << 64 | shrinking[index];
            shrinking[index] = (uint64_t)(rest / 10);
        }
        powers[power - MIN_POWER] = leading_bits(shrinking) + 1;
    }
}

/* The product's top 64 bits, made odd if there was more, so that comparisons stay exact. */
static uint64_t scaled(wide power, uint64_t number) {
    wide product = (power >> 64) * number + ((wide)(uint64_t)power * number >> 64);
    return (uint64_t)(product >> 64) | ((uint64_t)product > 1);
}

/* digits * 10^exponent */
struct decimal {
    uint64_t digits;
    int exponent;
};

/* The fewest digits that read back as `size`, and of those the nearest; zeros may follow them.
 *
 * Any decimal between the midpoints to its two neighbours will do. The scale is chosen so that at
 * least one whole number lies between them, and at most one multiple of ten. For 0.3 they are
 * 29999999999999996.1 and 30000000000000001.7, so it is that multiple. */
static struct decimal shortest(double size) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    uint64_t bits;
    pthread_once(&once, make_powers);
    memcpy(&bits, &size, sizeof bits);
    int biased = (int)(bits >> FRACTION_BITS);
    uint64_t mantissa = (bits & (IMPLIED_BIT - 1)) | (biased ? IMPLIED_BIT : 0);
    int twos = (biased ? biased : 1) - EXPONENT_BIAS - FRACTION_BITS;
    bool is_close_below = mantissa == IMPLIED_BIT && biased > 1;
    /* In fixed point, the constants are log10(2), log10(4/3) and log2(10). */
    int tens = (twos * 1262611 - (is_close_below ? 524031 : 0)) >> 22;
    int shift = twos + ((-tens * 1741647) >> 19) + 1;
    wide power = powers[-tens - MIN_POWER];
    /* These count quarters. A midpoint itself reads back as the float whose mantissa is even. */
    uint64_t exact = scaled(power, 4 * mantissa << shift);
    uint64_t low = scaled(power, (4 * mantissa - 2 + is_close_below) << shift) + mantissa % 2;
    uint64_t high = scaled(power, (4 * mantissa + 2) << shift) - mantissa % 2;
    uint64_t whole = exact / 4, fewer = whole / 10;
    bool fits_below = low <= 40 * fewer, fits_above = 40 * fewer + 40 <= high;
    if (fewer && fits_below != fits_above)
        return (struct decimal){fewer + fits_above, tens + 1};
    fits_below = low <= 4 * whole;
    fits_above = 4 * whole + 4 <= high;
    bool is_nearer_above = exact % 4 + whole % 2 > 2;
    return (struct decimal){whole + (fits_below != fits_above ? fits_above : is_nearer_above),
                            tens};
}

static inline bool drop_zeros(struct decimal *decimal, uint64_t power, int count) {
    if (decimal->digits % power)
        return false;
    *decimal = (struct decimal){decimal->digits / power, decimal->exponent + count};
    return true;
}

static int count_digits(uint64_t number) {
    int count = 1;
    for (uint64_t limit = 10; number >= limit; limit *= 10)
        count++;
    return count;
}

/* With a point before the last `places` of them, if that is above zero. */
static char *digits_of(uint64_t number, int places, char *end) {
    for (int left = places; left; left--, number /= 10)
        *--end = (char)('0' + number % 10);
    if (places)
        *--end = '.';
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
    uint64_t size = number < 0 ? -(uint64_t)number : (uint64_t)number;
    return with_sign(number < 0, digits_of(size, 0, end));
}

static char *digits_of_size(double size, char *end) {
    if (size == 0 || isinf(size))
        return memcpy(end - 3, size == 0 ? "0.0" : "inf", 3);
    struct decimal decimal = shortest(size);
    while (drop_zeros(&decimal, 10000, 4))
        continue;
    drop_zeros(&decimal, 100, 2);
    drop_zeros(&decimal, 10, 1);
    if (size >= 1e-4 && size < 1e16) {
        for (; decimal.exponent >= 0; decimal.exponent--)
            decimal.digits *= 10;
        return digits_of(decimal.digits, -decimal.exponent, end);
    }
    int places = count_digits(decimal.digits) - 1, exponent = decimal.exponent + places;
    end = digits_of((uint64_t)abs(exponent), 0, end);
    if (abs(exponent) < 10)
        *--end = '0';
    return digits_of(decimal.digits, places, memcpy(end - 2, exponent < 0 ? "e-" : "e+", 2));
}

char *decimal_of_float(double number, char *end) {
    return isnan(number) ? memcpy(end - 3, "nan", 3)
                         : with_sign(signbit(number), digits_of_size(fabs(number), end));
}
