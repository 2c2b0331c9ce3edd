// The steps that move a block between memory and a register.

#pragma once
#include "arithmetic.h"

// Cuts n entries into runs, and those into vectors. For each it calls f(width, what `start` gave
// for the run, the place in the run, the place in the block). Runs of draws have fixed code.
template <class S, class F> INLINE void in_runs(i64 n, i64 run, S start, F f) {
#define FIXED(length, calls)                \
    if (run == length && n % length == 0) { \
        EACH(n / length) {                  \
            auto x = start(i);              \
            i64 at = i * length;            \
            calls;                          \
        }                                   \
        return;                             \
    }
#define FOUR(j) f(Width<4>(), x, j, at + j)
    FIXED(8, FOUR(0); FOUR(4))
    FIXED(16, FOUR(0); FOUR(4); FOUR(8); FOUR(12))
    FIXED(4, FOUR(0))
    FIXED(2, f(Width<2>(), x, 0, at))
    FIXED(1, f(Width<1>(), x, 0, at))
    for (i64 i = 0, at = 0; at < n; i++, at += run) {
        auto x = start(i);
        i64 j = 0, length = n - at < run ? n - at : run;
        for (; j + 4 <= length; j += 4) FOUR(j);
        for (; j < length; j++) f(Width<1>(), x, j, at + j);
    }
}

// The same, one entry at a time, as f(what `start` gave, the place in the run, that in the block).
template <class S, class F> INLINE void singly(i64 n, i64 run, S start, F f) {
    if (run == 1) {
        EACH(n) f(start(i), 0, i);
        return;
    }
    for (i64 r = 0, at = 0; at < n; r++, at += run) {
        auto x = start(r);
        EACH(n - at < run ? n - at : run) f(x, i, at + i);
    }
}

static const i64 NO_SHIFT[BLOCK] = {};

// Each run starts `shift` further on than the table says.
template <class T>
APART void load(double* __restrict out, const T* from, const Access& at, const i64* table,
                const i64* shift, i64 n) {
    const i64 unit = at.unit;
    auto start = [=](i64 r) { return from + (table[r] + shift[r]); };
    if (unit == 0)
        return in_runs(
            n, at.run, [=](i64 r) { return (double)*start(r); },
            [=](auto w, double x, i64, i64 i) { w.write(out + i, w.all(x)); });
    if constexpr ((T)0.5 > 0)  // a floating type
        if (unit == 1)
            return in_runs(n, at.run, start, [=](auto w, const T* x, i64 j, i64 i) {
                w.write(out + i, w.read(x + j));
            });
    singly(n, at.run, start, [=](const T* x, i64 j, i64 i) { out[i] = x[j * unit]; });
}

template <class T>
APART void store(const double* __restrict a, T* to, const Access& at, const i64* table, i64 n) {
    const i64 unit = at.unit;
    auto start = [=](i64 r) { return to + table[r]; };
    if constexpr (sizeof(T) > 1)
        if (unit == 1)
            return in_runs(n, at.run, start,
                           [=](auto w, T* x, i64 j, i64 i) { w.write(x + j, w.read(a + i)); });
    singly(n, at.run, start, [=](T* x, i64 j, i64 i) { x[j * unit] = (T)a[i]; });
}

// The offsets of the entries that an index picks, added to any earlier ones. False if out of range.
APART bool position(const Step& s, i64* __restrict out, const i64* index, const i64* earlier,
                    const Access& at, const i64* table, i64 n) {
    const u64 size = s.size, least = s.least, stride = s.stride, last = size - 1;
    const i64 unit = at.unit;
    u64 signs = 0;
    auto one = [=](u64 k, i64 i) {
        out[i] = earlier[i] + (k + ((i64)k < 0 ? size : 0)) * stride;
        return (k - least) | (last - k);
    };
    if (at.borrow) {
#pragma omp simd reduction(| : signs)
        for (i64 i = 0; i < n; i++) signs |= one(index[i], i);
    } else
        singly(
            n, at.run, [=](i64 r) { return index + table[r]; },
            [&](const i64* x, i64 j, i64 i) { signs |= one(x[j * unit], i); });
    return !(signs >> 63);
}

// to[i % period] += a[i] b[i], where the period divides 32. Eight vectors hide an addition's delay.
template <bool TIMES>
APART void fold(const double* a, const double* b, double* to, i64 period, i64 n) {
    Width<4> w;
    Width<4>::Vector sums[8] = {};
    i64 done = 0;
    for (; done + 32 <= n; done += 32)
        UNROLLED(8)
            sums[i] += TIMES ? w.read(a + done + 4 * i) * w.read(b + done + 4 * i)
                             : w.read(a + done + 4 * i);
    if (period < 32) {
        UNROLLED(4) sums[i] += sums[i + 4];
    }
    if (period < 16) {
        UNROLLED(2) sums[i] += sums[i + 2];
    }
    if (period < 8) sums[0] += sums[1];
    if (period < 4) {
        UNROLLED(4) to[i & (period - 1)] += sums[0][i];
    } else {
        UNROLLED(8)
            if (4 * i < period) w.write(to + 4 * i, w.read(to + 4 * i) + sums[i]);
    }
    for (; done < n; done++) to[done & (period - 1)] += TIMES ? a[done] * b[done] : a[done];
}

// Adds a, or a times b, to the target: a sum if there is no shift, and otherwise a scatter.
template <bool TIMES>
APART void add(const double* a, const double* b, double* to, const Access& at, const i64* table,
               const i64* shift, i64 n) {
    const i64 unit = at.unit, run = at.run;
    auto start = [=](i64 r) { return to + (table[r] + shift[r]); };
    if (at.repeats && unit == 1 && 32 % run == 0)
        fold<TIMES>(a, b, to, run, n);
    else if (unit == 1)
        in_runs(n, run, start, [=](auto w, double* x, i64 j, i64 i) {
            w.write(x + j, w.read(x + j) + (TIMES ? w.read(a + i) * w.read(b + i) : w.read(a + i)));
        });
    else if (unit == 0 && run >= 32)
        for (i64 r = 0, i = 0; i < n; r++, i += run)
            fold<TIMES>(a + i, b + i, start(r), 1, n - i < run ? n - i : run);
    else if (unit == 0)
        for (i64 r = 0, done = 0; done < n; r++) {
            double total = 0;
            for (i64 end = n - done < run ? n : done + run; done < end; done++)
                total += TIMES ? a[done] * b[done] : a[done];
            *start(r) += total;
        }
    else
        singly(n, run, start,
               [=](double* x, i64 j, i64 i) { x[j * unit] += TIMES ? a[i] * b[i] : a[i]; });
}

APART void peak(const double* a, double* to, const Access& at, const i64* table, i64 n) {
    const i64 unit = at.unit, run = at.run;
    auto start = [=](i64 r) { return to + table[r]; };
    if (unit != 1 || run < 8)
        return singly(n, run, start,
                      [=](double* x, i64 j, i64 i) { x[j * unit] = larger(x[j * unit], a[i]); });
    for (i64 r = 0; n > 0; r++, a += run, n -= run) {
        double* x = start(r);
        const i64 length = n < run ? n : run;
        VECTORISED(length) x[i] = larger(x[i], a[i]);
    }
}

APART void fill(double* to, double value, i64 n) {
    VECTORISED(n) to[i] = value;
}
