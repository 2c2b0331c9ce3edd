// The steps that compute a register from others.
//
// The C library's exp and log branch, so the compiler cannot vectorise them. These do not.

#pragma once
#include "records.h"

static const double INF = __builtin_inf(), ROUNDER = 0x1.8p52;
static const double LN2 = 0x1.62e42fefa39efp-1, LOG2_E = 0x1.71547652b82fep0;
static const double LN2_HIGH = 0x1.62e42feep-1, LN2_LOW = 0x1.a39ef35793c76p-33;

INLINE u64 bits(double x) {
    u64 u;
    __builtin_memcpy(&u, &x, 8);
    return u;
}
INLINE double number(u64 u) {
    double x;
    __builtin_memcpy(&x, &u, 8);
    return x;
}

// exp(r) - 1 = r + r² P(r) for |r| < 0.35, where P interpolates at Chebyshev's nodes.
INLINE double small_expm1(double r) {
    const double c[] = {
        0.5000000000000001,     0.16666666666666669,    0.04166666666662068,
        0.008333333333329796,   0.0013888888918918907,  0.00019841269864364933,
        2.4801518672268355e-05, 2.7557266442353424e-06, 2.7621324269313687e-07,
        2.5101335854788522e-08,
    };
    double r2 = r * r, r4 = r2 * r2;
    double low = (c[0] + r * c[1]) + r2 * (c[2] + r * c[3]);
    double middle = (c[4] + r * c[5]) + r2 * (c[6] + r * c[7]);
    return r + r2 * (low + r4 * (middle + r4 * (c[8] + r * c[9])));
}

// exp(x) = 2^k exp(r). The power comes in two factors, so that it underflows gradually.
INLINE double exponential(double x) {
    x = x < -746 ? -746 : x;
    x = x > 710 ? 710 : x;
    double shifted = x * LOG2_E + ROUNDER, k = shifted - ROUNDER;
    u64 both = bits(shifted) - bits(ROUNDER) + 2046, half = both >> 1;
    double r = (x - k * LN2_HIGH) - k * LN2_LOW;
    return (1 + small_expm1(r)) * number(half << 52) * number((both - half) << 52);
}

// exp(-|x|), for which the second factor can be a constant.
INLINE double decay(double x) {
    x = -__builtin_fabs(x);
    x = x < -746 ? -746 : x;
    double shifted = x * LOG2_E + ROUNDER, k = shifted - ROUNDER;
    double power = number((bits(shifted) + 1023 + 64) << 52), r = (x - k * LN2_HIGH) - k * LN2_LOW;
    return (power + power * small_expm1(r)) * 0x1p-64;
}

// k log 2 + 2 atanh(t) = k log 2 + 2 t + t³ P(t²) for |t| < 0.1716, with P found in the same way.
INLINE double log_series(double k, double t) {
    const double c[] = {
        0.666666666666667,   0.3999999999989924, 0.2857142862609589, 0.2222221111514416,
        0.18182890556695602, 0.1533167403016786, 0.1461703754879165,
    };
    double z = t * t, z2 = z * z;
    double high = (c[4] + z * c[5]) + z2 * c[6];
    double s = (c[0] + z * c[1]) + z2 * ((c[2] + z * c[3]) + z2 * high);
    return k * LN2 + t * (2 + z * s);
}

// log(2^k m) = k log 2 + 2 atanh((m - 1) / (m + 1)), with m between sqrt(1/2) and sqrt(2).
INLINE double logarithm(double x) {
    const u64 root_half = 0x3fe6a09e667f3bcd;
    bool tiny = x < 0x1p-1022;
    u64 u = bits(x * (tiny ? 0x1p54 : 1)) + (bits(1) - root_half);
    double k = number(bits(0x1p52) | u >> 52) - (0x1p52 + 1023) - (tiny ? 54. : 0.);
    double m = number((u & ((1ull << 52) - 1)) + root_half), y = log_series(k, (m - 1) / (m + 1));
    y = x < INF ? y : x;
    y = x < 0 ? __builtin_nan("") : y;
    return x == 0 ? -INF : y;
}

INLINE double log_one_plus(double x) {
    double u = 1 + x, lost = (x - (u - 1)) / u;
    return logarithm(u) + (lost == lost ? lost : 0);
}

// min(x, 0) - log(1 + e) for e = exp(-|x|). As 1 + e is at most 2, k is 0 or 1.
INLINE double log_sigmoid(double x, double e) {
    double k = e > 0.4142 ? 1. : 0.;
    return (x > 0 ? 0 : x) - log_series(k, (e - k) / (e + (2 + k)));
}

INLINE double choose(bool first, double a, double b) { return first ? a : b; }
INLINE double larger(double a, double b) { return ((a > b) | (a != a)) ? a : b; }
INLINE double smaller(double a, double b) { return ((a < b) | (a != a)) ? a : b; }

// For steps so quick that a plain loop's overhead, or a second pass to round, would double them.
template <class F> INLINE void quick(double* out, bool narrow, i64 n, F f) {
    const Width<4> w;
    i64 at = 0;
    if (narrow)
        for (; at + 8 <= n; at += 8) {
            UNROLLED(2) w.write(out + at + 4 * i, w.rounded(f(w, at + 4 * i)));
        }
    else
        for (; at + 16 <= n; at += 16) {
            UNROLLED(4) w.write(out + at + 4 * i, f(w, at + 4 * i));
        }
    for (; at < n; at++) {
        double x = f(Width<1>(), at);
        out[at] = narrow ? (float)x : x;
    }
}

APART void compute(const Step& s, double* __restrict out, const double* __restrict a,
                   const double* __restrict b, const double* __restrict c, i64 n) {
    const double p = s.p, q = s.q;
#define MAP(code, formula)              \
    case code:                          \
        VECTORISED(n) out[i] = formula; \
        break;
#define CALL(code, formula)       \
    case code:                    \
        EACH(n) out[i] = formula; \
        break;
    switch (s.code) {
        MAP(FILL, p)
        MAP(DIV, a[i] / b[i])
        MAP(MAX, larger(a[i], b[i]))
        MAP(MIN, smaller(a[i], b[i]))
        MAP(LT, a[i] < b[i] ? 1. : 0.)
        MAP(LE, a[i] <= b[i] ? 1. : 0.)
        MAP(EQ, a[i] == b[i] ? 1. : 0.)
        MAP(NE, a[i] != b[i] ? 1. : 0.)
        MAP(WHERE, choose(a[i] != 0, b[i], c[i]))
        MAP(ABS, __builtin_fabs(a[i]))
        MAP(SQRT, __builtin_sqrt(a[i]))
        MAP(FLOOR, __builtin_floor(a[i]))
        MAP(EXP, exponential(a[i]))
        MAP(LOG, logarithm(a[i]))
        MAP(LOG1P, log_one_plus(a[i]))
        MAP(EXPM1, choose(__builtin_fabs(a[i]) < 0.35, small_expm1(a[i]), exponential(a[i]) - 1))
        MAP(DECAY, decay(a[i]))
        MAP(LOG_SIGMOID, log_sigmoid(a[i], b[i]))
        MAP(SIGMOID_TAIL, choose(a[i] < 0, 1, b[i]) / (1 + b[i]))  // 1 - sigmoid(a), given DECAY
        CALL(POW, __builtin_pow(a[i], b[i]))
        CALL(LGAMMA, __builtin_lgamma(a[i]))
        CALL(ERF, __builtin_erf(a[i]))
        CALL(ERFC, __builtin_erfc(a[i]))
        CALL(SIN, __builtin_sin(a[i]))
        CALL(COS, __builtin_cos(a[i]))
#define QUICK(code, formula) \
    case code: return quick(out, s.narrow, n, [=](auto w, i64 i) { return formula; });
#define AT(x) w.read(x + i)
        QUICK(AFFINE, AT(a) * p + q)
        QUICK(FMA, AT(a) * AT(b) + AT(c))
        QUICK(ADD, AT(a) + AT(b))
        QUICK(SUB, AT(a) - AT(b))
        QUICK(MUL, AT(a) * AT(b))
    }
    if (s.narrow) {
        VECTORISED(n) out[i] = (float)out[i];
    }
}
