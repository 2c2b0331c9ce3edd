// Runs the fused loops of a recording. assembly.py writes the records that are read here.
//
// A loop goes through its index space in blocks of at most BLOCK entries, and runs all its steps on
// one block before the next, so that what passes between steps stays in the cache. Every register
// is a block of doubles. A step of a float32 operator rounds its result to float32.
//
// No header is included, which keeps the compilation short.

#ifdef _WIN32
#define EXPORT extern "C" __declspec(dllexport)
#else
#define EXPORT extern "C" __attribute__((visibility("default")))
#endif
#define INLINE static inline __attribute__((always_inline))
#define APART static __attribute__((noinline))
#define EACH(count) for (i64 i = 0, end = (count); i < end; i++)
#define VECTORISED(count) _Pragma("omp simd") for (i64 i = 0; i < count; i++)
#define UNROLLED(count) _Pragma("GCC unroll 8") for (int i = 0; i < count; i++)

typedef long long i64;
typedef unsigned long long u64;

enum { BLOCK = 256, RANK = 6 };
enum Type { DOUBLE, FLOAT, BOOL, LONG };
enum Code {
    LOAD,
    POSITION,
    GATHER,
    PRODUCT,
    STORE,
    SUM,
    PEAK,
    SCATTER,
    OUTER,
    CLEAR,  // these touch memory
    FILL,
    AFFINE,
    ADD,
    SUB,
    MUL,
    FMA,
    DIV,
    MAX,
    MIN,
    LT,
    LE,
    EQ,
    NE,
    WHERE,
    ABS,
    SQRT,
    EXP,
    EXPM1,
    LOG,
    LOG1P,
    FLOOR,
    POW,
    LGAMMA,
    ERF,
    ERFC,
    SIN,
    COS,
    DECAY,
    LOG_SIGMOID,
    SIGMOID_TAIL,
    CODES,
};

// size[0] is cut into chunks. A block is one chunk, times `inner` entries of faster dimensions.
// Of its steps, those before `setup` run once, and those before `body` once in each part.
struct Loop {
    i64 setup, body, steps, parts, inner, chunk, size[RANK];
};
// a, b and c are registers, or -1. A matrix product has the number of an Access for its b.
struct Step {
    int code, narrow, out, a, b, c, access, unused;
    double p, q;
    i64 size, least, stride;
};
// A block lies in runs of `run` entries, `unit` apart, which start at the table's offsets. Those
// are all the same if it `repeats`. Each part but the first may add up its own `copy` of a target.
struct Access {
    int slot, type, run, repeats, borrow, table;
    i64 unit, copy, size, offset, stride[RANK];
};
// Each part has `room` doubles of scratch memory: `width` registers, their addresses, and `copies`.
struct Program {
    const Loop* loops;
    const Step* steps;
    const Access* accesses;
    const i64* tables;
    char** slots;
    double* scratch;
    i64 width, copies, room;
};

// ---- Functions of one number. The C library's exp and log branch, so they do not vectorise.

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

// Four or fewer neighbours, as one vector.
template <class T, int W> struct Pack {
    typedef T type __attribute__((vector_size(W * sizeof(T))));
};
template <int W> struct Width {
    enum { size = W };
    typedef typename Pack<double, W>::type Vector;
    template <class T> INLINE Vector read(const T* x) {
        typename Pack<T, W>::type v;
        __builtin_memcpy(&v, x, sizeof v);
        return __builtin_convertvector(v, Vector);
    }
    template <class T> INLINE void write(T* x, Vector v) {
        auto converted = __builtin_convertvector(v, typename Pack<T, W>::type);
        __builtin_memcpy(x, &converted, sizeof converted);
    }
    INLINE Vector rounded(Vector v) {
        return __builtin_convertvector(__builtin_convertvector(v, typename Pack<float, W>::type),
                                       Vector);
    }
    INLINE Vector all(double x) { return x - Vector{}; }
};
template <> struct Width<1> {
    enum { size = 1 };
    typedef double Vector;
    template <class T> INLINE double read(const T* x) { return *x; }
    template <class T> INLINE void write(T* x, double v) { *x = (T)v; }
    INLINE double all(double x) { return x; }
};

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

// ---- Moving a block between memory and a register.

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
    if constexpr ((T)0.5 < 1 && (T)0.5 > 0)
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
        _Pragma("omp simd reduction(| : signs)") for (i64 i = 0; i < n; i++) signs |=
            one(index[i], i);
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

// ---- Thin matrix products: c (rows, width) = a (rows, terms) b (terms, width), or that added to
// c. Only a has strides of its own.

struct Product {
    i64 rows, terms, width, row_stride, term_stride;
    bool adds;
};

template <int ROWS, int VECTORS, class W, class T>
INLINE void tile(const Product& m, W w, double* c, const T* a, const double* b) {
    typename W::Vector sums[ROWS * VECTORS] = {};
    for (i64 t = 0; t < m.terms; t++, a += m.term_stride, b += m.width) {
        UNROLLED(ROWS* VECTORS)
            sums[i] += w.all(a[i / VECTORS * m.row_stride]) * w.read(b + i % VECTORS * W::size);
    }
    UNROLLED(ROWS* VECTORS) {
        double* to = c + i / VECTORS * m.width + i % VECTORS * W::size;
        w.write(to, m.adds ? w.read(to) + sums[i] : sums[i]);
    }
}

template <int VECTORS, class W, class T>
INLINE void columns(const Product& m, W w, double* c, const T* a, const double* b) {
    i64 r = 0;
    for (; r + 4 <= m.rows; r += 4)
        tile<4, VECTORS>(m, w, c + r * m.width, a + r * m.row_stride, b);
    for (; r + 2 <= m.rows; r += 2)
        tile<2, VECTORS>(m, w, c + r * m.width, a + r * m.row_stride, b);
    if (r < m.rows) tile<1, VECTORS>(m, w, c + r * m.width, a + r * m.row_stride, b);
}

template <class T> APART void multiply(const Product m, double* c, const T* a, const double* b) {
    i64 j = 0;
    for (; j + 8 <= m.width; j += 8) columns<2>(m, Width<4>(), c + j, a, b + j);
    for (; j + 4 <= m.width; j += 4) columns<1>(m, Width<4>(), c + j, a, b + j);
    for (; j + 2 <= m.width; j += 2) columns<1>(m, Width<2>(), c + j, a, b + j);
    if (j < m.width) columns<1>(m, Width<1>(), c + j, a, b + j);
}

// ---- Loops.

// The blocks of a loop that one thread goes through.
struct Part {
    const Program& g;
    const Loop& l;
    i64 number, index[RANK] = {};
    int rank = RANK;
    double* scratch = g.scratch + number * g.room;
    const double** registers = (const double**)(scratch + g.width * BLOCK) + 1;  // with one at -1

    double* copy(const Access& at) const { return scratch + g.copies + at.copy; }

    char* locate(const Access& at) const {
        static const int bytes[] = {8, 4, 1, 8};
        i64 offset = at.offset;
        EACH(rank) offset += index[i] * at.stride[i];
        return (number && at.copy >= 0 ? (char*)copy(at) : g.slots[at.slot]) +
               offset * bytes[at.type];
    }

    bool touch(const Step& s, double* out, i64 n) {
        const Access& at = g.accesses[s.access];
        const i64* table = g.tables + at.table;
        const double *a = registers[s.a], *factor = registers[s.c];
        char* memory = locate(at);
        double* wide = (double*)memory;
        auto shift = [&](int r) { return r < 0 ? NO_SHIFT : (const i64*)registers[r]; };
        switch (s.code) {
        case LOAD:
        case GATHER:
            if (at.borrow) {
                registers[s.out] = wide;
                return true;
            }
            if (at.type == DOUBLE)
                load(out, wide, at, table, shift(s.a), n);
            else if (at.type == FLOAT)
                load(out, (float*)memory, at, table, shift(s.a), n);
            else if (at.type == BOOL)
                load(out, (unsigned char*)memory, at, table, shift(s.a), n);
            else
                load(out, (i64*)memory, at, table, shift(s.a), n);
            break;
        case POSITION:  // one for every p entries
            registers[s.out] = out;
            return position(s, (i64*)out, (i64*)memory, shift(s.a), at, table, n / (i64)s.p);
        case STORE:
            if (at.type == DOUBLE)
                store(a, wide, at, table, n);
            else if (at.type == FLOAT)
                store(a, (float*)memory, at, table, n);
            else
                store(a, (unsigned char*)memory, at, table, n);
            return true;
        case SUM:
        case SCATTER:
            if (s.c < 0)
                add<false>(a, a, wide, at, table, shift(s.b), n);
            else
                add<true>(a, factor, wide, at, table, shift(s.b), n);
            return true;
        case PEAK: peak(a, wide, at, table, n); return true;
        case CLEAR: fill(wide, s.p, at.size); return true;
        default: {  // the block has a row for each of the matrix, and an entry for each draw
            const Access& of = g.accesses[s.b];
            const i64 rows = n / l.inner;
            const bool outer = s.code == OUTER;
            Product m = outer ? Product{s.size, rows, l.inner, s.stride, of.stride[0], true}
                              : Product{rows, s.size, l.inner, of.stride[0], s.stride, false};
            if (of.type == DOUBLE)
                multiply(m, outer ? wide : out, (double*)locate(of), outer ? a : wide);
            else
                multiply(m, outer ? wide : out, (float*)locate(of), outer ? a : wide);
            if (outer) return true;
        }
        }
        registers[s.out] = out;
        return true;
    }

    __attribute__((noinline)) bool steps(const Step* s, const Step* end, i64 n) {
        for (; s < end; s++) {
            double* out = scratch + s->out * BLOCK;
            if (s->code <= CLEAR) {
                if (!touch(*s, out, n)) return false;
                continue;
            }
            compute(*s, out, registers[s->a], registers[s->b], registers[s->c], n);
            registers[s->out] = out;
        }
        return true;
    }

    // Calls f(step, access) for each target of which this part has a copy.
    template <class F> void copies(const Step* first, F f) const {
        for (const Step* s = first + l.body; number && s < first + l.steps; s++)
            if (s->code <= CLEAR && g.accesses[s->access].copy >= 0) f(*s, g.accesses[s->access]);
    }

    bool run(const Step* first) {
        while (rank > 1 && l.size[rank - 1] == 1) rank--;
        copies(first, [&](const Step& s, const Access& at) {
            fill(copy(at), s.code == PEAK ? -INF : -0., at.size);
        });
        if (!steps(first + l.setup, first + l.body, l.inner * l.chunk)) return false;
        i64 chunks = (l.size[0] + l.chunk - 1) / l.chunk, blocks = chunks;
        for (int dim = 1; dim < rank; dim++) blocks *= l.size[dim];
        i64 block = blocks * number / l.parts, rest = block / chunks;
        index[0] = block % chunks * l.chunk;
        for (int dim = 1; dim < rank; rest /= l.size[dim++]) index[dim] = rest % l.size[dim];
        for (const i64 end = blocks * (number + 1) / l.parts; block < end; block++) {
            i64 left = l.size[0] - index[0];
            if (!steps(first + l.body, first + l.steps,
                       l.inner * (left < l.chunk ? left : l.chunk)))
                return false;
            for (int dim = 0; dim < rank && (index[dim] += dim ? 1 : l.chunk) >= l.size[dim]; dim++)
                index[dim] = 0;
        }
        return true;
    }

    void merge(const Step* first) const {
        copies(first, [&](const Step& s, const Access& at) {
            double *to = (double*)g.slots[at.slot], *own = copy(at);
            const i64 n = at.size;
            if (s.code == PEAK)
                EACH(n) to[i] = larger(to[i], own[i]);
            else {
                VECTORISED(n) to[i] += own[i];
            }
        });
    }
};

// Threads take the parts in any order. The parts are fixed and merged in order, so the result is
// too.
struct Job {
    const Program& g;
    const Loop& l;
    const Step* steps;
    i64 taken;
    int failed;
};

static void work(void* shared) {
    Job& job = *(Job*)shared;
    for (i64 part; (part = __atomic_fetch_add(&job.taken, 1, __ATOMIC_RELAXED)) < job.l.parts;)
        if (!Part{job.g, job.l, part}.run(job.steps))
            __atomic_store_n(&job.failed, 1, __ATOMIC_RELAXED);
}

// OpenMP's GOMP_parallel, which calls a function on that many of torch's own threads.
typedef void (*Team)(void (*)(void*), void*, unsigned, unsigned);

// Runs `count` loops, from the given loop and step. Returns 1 if an index is out of range.
EXPORT int run(const Program* program, i64 loop, i64 step, i64 count, Team team, i64 threads) {
    const Program& g = *program;
    const Step* steps = g.steps + step;
    for (const Loop* l = g.loops + loop; count--; steps += l++->steps) {
        Part{g, *l, 0}.steps(steps, steps + l->setup, 0);
        Job job{g, *l, steps, 0, 0};
        if (team && l->parts > 1)
            team(work, &job, (unsigned)threads, 0);
        else if (l->parts > 1)
            work(&job);
        else
            job.failed = !Part{g, *l, 0}.run(steps);
        if (job.failed) return 1;
        for (i64 part = 1; part < l->parts; part++) Part{g, *l, part}.merge(steps);
    }
    return 0;
}

// What Python must agree with: see assembly.py.
EXPORT i64 shared_size(i64 which) {
    const i64 sizes[] = {sizeof(Loop), sizeof(Step), sizeof(Access), sizeof(Program),
                         BLOCK,        RANK,         CODES};
    return sizes[which];
}
