/* Decodes UTF-8 into a string that has its final size and width from the start.
 *
 * Python's decoder starts with ASCII, then widens the string and shrinks it, which takes two or
 * three times as long. It still gets whatever is not strictly valid, and so words every error. */
#include "codec.h"

#define LOW_BITS UINT64_C(0x0101010101010101)

struct census {
    size_t continuations; /* Bytes 10xxxxxx. Each of the others starts a character. */
    uint64_t from_c4;     /* Not zero if some byte starts a character above U+00FF, */
    uint64_t from_f0;     /* or above U+FFFF. */
};

/* Each test leaves its answer for a byte in that byte's high bit. */
SHM_INLINE void count_word(struct census *census, uint64_t word) {
    uint64_t high = word & HIGH_BITS, rest = word & ~HIGH_BITS;
    census->continuations += ((high & ~(word << 1)) >> 7) * LOW_BITS >> 56;
    census->from_c4 |= high & (rest + (0x100 - 0xc4) * LOW_BITS);
    census->from_f0 |= high & (rest + (0x100 - 0xf0) * LOW_BITS);
}

static struct census take_census(const uint8_t *bytes, size_t length) {
    struct census census = {0};
    for (; length >= 8; bytes += 8, length -= 8)
        count_word(&census, load64(bytes));
    if (length)
        count_word(&census, load_short(bytes, length));
    return census;
}

SHM_INLINE bool continues(uint8_t byte) { return (byte & 0xc0) == 0x80; }

/* False at the first sequence that is invalid. Those before it are all counted in the census. */
SHM_INLINE bool fill(int kind, void *data, const uint8_t *next, const uint8_t *end) {
    for (Py_ssize_t index = 0; next < end; index++) {
        Py_UCS4 code = *next;
        ptrdiff_t left = end - next;
        if (code < 0x80) {
            if (left >= 8 && !(load64(next) & HIGH_BITS)) {
                uint8_t run[8];
                memcpy(run, next, 8);
                for (int step = 0; step < 8; step++)
                    PyUnicode_WRITE(kind, data, index + step, run[step]);
                index += 7;
                next += 8;
                continue;
            }
            next += 1;
        } else if (code < 0xe0) {
            if (code < 0xc2 || left < 2 || !continues(next[1]))
                return false;
            code = (code & 0x1f) << 6 | (next[1] & 0x3fu);
            next += 2;
        } else if (code < 0xf0) {
            if (left < 3 || !continues(next[1]) || !continues(next[2]))
                return false;
            code = (code & 0x0f) << 12 | (next[1] & 0x3fu) << 6 | (next[2] & 0x3fu);
            if (code < 0x800 || Py_UNICODE_IS_SURROGATE(code))
                return false;
            next += 3;
        } else {
            if (left < 4 || !continues(next[1]) || !continues(next[2]) || !continues(next[3]))
                return false;
            code = (code & 0x0f) << 18 | (next[1] & 0x3fu) << 12 | (next[2] & 0x3fu) << 6 |
                   (next[3] & 0x3fu);
            if (code < 0x10000 || code > 0x10ffff)
                return false;
            next += 4;
        }
        PyUnicode_WRITE(kind, data, index, code);
    }
    return true;
}

__attribute__((noinline)) PyObject *text_from_utf8(const uint8_t *bytes, size_t length,
                                                   const char *errors) {
    struct census census = take_census(bytes, length);
    size_t characters = length - census.continuations;
    if (census.continuations && characters > 1) {
        Py_UCS4 widest = census.from_f0 ? 0x10ffff : census.from_c4 ? 0xffff : 0xff;
        PyObject *text = PyUnicode_New((Py_ssize_t)characters, widest);
        if (!text)
            return NULL;
        void *data = PyUnicode_DATA(text);
        if (census.from_f0   ? fill(PyUnicode_4BYTE_KIND, data, bytes, bytes + length)
            : census.from_c4 ? fill(PyUnicode_2BYTE_KIND, data, bytes, bytes + length)
                             : fill(PyUnicode_1BYTE_KIND, data, bytes, bytes + length))
            return text;
        Py_DECREF(text);
    }
    return PyUnicode_DecodeUTF8((const char *)bytes, (Py_ssize_t)length, errors);
}
