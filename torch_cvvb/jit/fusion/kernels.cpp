// Runs the fused loops of a recording. assembly.py writes the records that are read here.
//
// A loop goes through its index space in blocks of at most BLOCK entries, and runs all its steps on
// one block before the next, so that what passes between steps stays in the cache. Every register
// is a block of doubles. A step of a float32 operator rounds its result to float32.
//
// No header is included, which keeps the compilation short.

typedef long long i64;
typedef unsigned long long u64;

enum { BLOCK = 256, RANK = 6 };
enum Type { DOUBLE, FLOAT, BOOL, LONG };
enum Code {
    LOAD, GATHER, STORE, SUM, PEAK, SCATTER, CLEAR, POSITION, FILL, AFFINE,
    ADD, SUB, MUL, DIV, MAX, MIN, LT, LE, EQ, NE, WHERE,
    ABS, SQRT, EXP, EXPM1, LOG, LOG1P, FLOOR, POW, LGAMMA, ERF, ERFC, SIN, COS,
};

// size[0] is cut into chunks. A block is one chunk, times `inner` entries of faster dimensions.
struct Loop { i64 steps, inner, chunk, size[RANK]; };
// For a step that touches memory, `c` is the number of its Access.
struct Step { int code, narrow, out, a, b, c; double p, q; };
// A block lies in runs of `run` entries, `unit` (0 or 1) apart, which start at the table's offsets.
struct Access { int slot, type, run, unit, borrow, table; i64 offset, stride[RANK]; };
struct Program {
    const Loop* loops; const Step* steps; const Access* accesses; const i64* tables;
    char** slots; double* scratch; const double** registers;
};

static const double INF = __builtin_inf(), ROUNDER = 0x1.8p52;
static const double LN2_HIGH = 0x1.62e42feep-1, LN2_LOW = 0x1.a39ef35793c76p-33;

#define INLINE static inline __attribute__((always_inline))
INLINE u64 bits(double x) { u64 u; __builtin_memcpy(&u, &x, 8); return u; }
INLINE double number(u64 u) { double x; __builtin_memcpy(&x, &u, 8); return x; }

// The C library's exp and log branch, so the compiler cannot vectorise them. These do not.
// Taylor's series for exp(r) - 1, to the last place for |r| < 0.35.
INLINE double small_expm1(double r) {
    double s = 1. / 6227020800;
    s = s * r + 1. / 479001600; s = s * r + 1. / 39916800; s = s * r + 1. / 3628800;
    s = s * r + 1. / 362880; s = s * r + 1. / 40320; s = s * r + 1. / 5040; s = s * r + 1. / 720;
    s = s * r + 1. / 120; s = s * r + 1. / 24; s = s * r + 1. / 6; s = s * r + 0.5;
    return r + r * r * s;
}

// exp(x) = 2^k exp(r). The power comes in two factors, so that it underflows gradually.
INLINE double exponential(double x) {
    x = x < -746 ? -746 : x;
    x = x > 710 ? 710 : x;
    double shifted = x * 0x1.71547652b82fep0 + ROUNDER, k = shifted - ROUNDER;
    u64 both = bits(shifted) - bits(ROUNDER) + 2046, half = both >> 1;
    double r = (x - k * LN2_HIGH) - k * LN2_LOW;
    return (1 + small_expm1(r)) * number(half << 52) * number((both - half) << 52);
}

// log(2^k m) = k log 2 + 2 atanh((m - 1) / (m + 1)), with m between sqrt(1/2) and sqrt(2).
INLINE double logarithm(double x) {
    const u64 root_half = 0x3fe6a09e667f3bcd;
    bool tiny = x < 0x1p-1022;
    u64 u = bits(x * (tiny ? 0x1p54 : 1)) + (bits(1) - root_half);
    double k = number(bits(0x1p52) | u >> 52) - (0x1p52 + 1023) - (tiny ? 54. : 0.);
    double m = number((u & ((1ull << 52) - 1)) + root_half), t = (m - 1) / (m + 1), z = t * t;
    double s = 2. / 21;
    s = s * z + 2. / 19; s = s * z + 2. / 17; s = s * z + 2. / 15; s = s * z + 2. / 13;
    s = s * z + 2. / 11; s = s * z + 2. / 9; s = s * z + 2. / 7; s = s * z + 2. / 5;
    s = s * z + 2. / 3;
    double y = k * LN2_HIGH + (2 * t + (t * z * s + k * LN2_LOW));
    y = x < INF ? y : x;
    y = x < 0 ? __builtin_nan("") : y;
    return x == 0 ? -INF : y;
}

INLINE double log_one_plus(double x) {
    double u = 1 + x, lost = (x - (u - 1)) / u;
    return logarithm(u) + (lost == lost ? lost : 0);
}

INLINE double larger(double a, double b) { return ((a > b) | (a != a)) ? a : b; }
INLINE double smaller(double a, double b) { return ((a < b) | (a != a)) ? a : b; }

#define EACH(count) for (i64 i = 0; i < (count); i++)
#define RUNS for (i64 done = 0, run; run = n - done < at.run ? n - done : at.run, done < n; done += run)

template <class T>
static void load(double* __restrict out, const T* from, const Access& at, const i64* table, i64 n) {
    if (at.run == 1) { EACH(n) out[i] = from[table[i]]; return; }
    RUNS {
        const T* x = from + *table++;
        if (at.unit) EACH(run) out[done + i] = x[i];
        else { double same = *x; EACH(run) out[done + i] = same; }
    }
}

template <class T>
static void store(const double* __restrict a, T* to, const Access& at, const i64* table, i64 n) {
    if (at.run == 1) { EACH(n) to[table[i]] = a[i]; return; }
    RUNS { T* x = to + *table++; EACH(run) x[i] = a[done + i]; }
}

static void sum(const double* __restrict a, double* to, const Access& at, const i64* table, i64 n) {
    if (at.run == 1) { EACH(n) to[table[i]] += a[i]; return; }
    RUNS {
        double *x = to + *table++, total = 0;
        if (at.unit) { EACH(run) x[i] += a[done + i]; continue; }
        _Pragma("omp simd reduction(+ : total)") EACH(run) total += a[done + i];
        *x += total;
    }
}

static void peak(const double* __restrict a, double* to, const Access& at, const i64* table, i64 n) {
    if (at.run == 1) { EACH(n) to[table[i]] = larger(to[table[i]], a[i]); return; }
    RUNS { double* x = to + *table++; EACH(run) x[i * at.unit] = larger(x[i * at.unit], a[done + i]); }
}

template <class T>
static void gather(double* __restrict out, const T* from, const double* shift, const i64* table, i64 n) {
    EACH(n) out[i] = from[table[i] + (i64)shift[i]];
}

static void touch(const Program& g, const Step& s, const i64* index, int rank, i64 n, bool first) {
    const Access& at = g.accesses[s.c];
    const i64* table = g.tables + at.table;
    const double *a = g.registers[s.a], *b = g.registers[s.b];
    double* out = g.scratch + s.out * BLOCK;
    char* memory = g.slots[at.slot];
    i64 offset = at.offset;
    EACH(rank) offset += index[i] * at.stride[i];
    double* wide = (double*)memory + offset;
    float* narrow = (float*)memory + offset;
    unsigned char* flags = (unsigned char*)memory + offset;
    switch (s.code) {
    case LOAD:
        g.registers[s.out] = at.borrow ? wide : out;
        if (at.borrow) break;
        if (at.type == DOUBLE) load(out, wide, at, table, n);
        else if (at.type == FLOAT) load(out, narrow, at, table, n);
        else if (at.type == BOOL) load(out, flags, at, table, n);
        else load(out, (i64*)memory + offset, at, table, n);
        break;
    case GATHER:
        if (at.type == DOUBLE) gather(out, wide, a, table, n);
        else gather(out, narrow, a, table, n);
        g.registers[s.out] = out;
        break;
    case STORE:
        if (at.type == DOUBLE) store(a, wide, at, table, n);
        else if (at.type == FLOAT) store(a, narrow, at, table, n);
        else store(a, flags, at, table, n);
        break;
    case SUM: sum(a, wide, at, table, n); break;
    case PEAK: peak(a, wide, at, table, n); break;
    case SCATTER: EACH(n) wide[table[i] + (i64)b[i]] += a[i]; break;
    case CLEAR: if (first) { double p = s.p; EACH((i64)s.q) wide[i] = p; } break;
    }
}

// Returns whether every position is in range.
static bool compute(const Step& s, double* __restrict out, const double* a, const double* b,
                    const double* c, i64 n) {
    const double p = s.p, q = s.q;
#define MAP(code, formula) case code: EACH(n) out[i] = formula; break;
    switch (s.code) {
    case POSITION: {  // in a dimension of size p, where q is the least index allowed
        i64 outside = 0;
        EACH(n) { outside |= (i64)!((a[i] >= q) & (a[i] < p)); out[i] = a[i] + (a[i] < 0 ? p : 0); }
        return !outside;
    }
    MAP(FILL, p) MAP(AFFINE, a[i] * p + q)
    MAP(ADD, a[i] + b[i]) MAP(SUB, a[i] - b[i]) MAP(MUL, a[i] * b[i]) MAP(DIV, a[i] / b[i])
    MAP(MAX, larger(a[i], b[i])) MAP(MIN, smaller(a[i], b[i]))
    MAP(LT, a[i] < b[i] ? 1. : 0.) MAP(LE, a[i] <= b[i] ? 1. : 0.)
    MAP(EQ, a[i] == b[i] ? 1. : 0.) MAP(NE, a[i] != b[i] ? 1. : 0.)
    case WHERE: EACH(n) { double yes = b[i], no = c[i]; out[i] = a[i] != 0 ? yes : no; } break;
    MAP(ABS, __builtin_fabs(a[i])) MAP(SQRT, __builtin_sqrt(a[i])) MAP(FLOOR, __builtin_floor(a[i]))
    MAP(EXP, exponential(a[i])) MAP(LOG, logarithm(a[i])) MAP(LOG1P, log_one_plus(a[i]))
    case EXPM1:
        EACH(n) {
            double near = small_expm1(a[i]), far = exponential(a[i]) - 1;
            out[i] = __builtin_fabs(a[i]) < 0.35 ? near : far;
        }
        break;
    MAP(POW, __builtin_pow(a[i], b[i])) MAP(LGAMMA, __builtin_lgamma(a[i]))
    MAP(ERF, __builtin_erf(a[i])) MAP(ERFC, __builtin_erfc(a[i]))
    MAP(SIN, __builtin_sin(a[i])) MAP(COS, __builtin_cos(a[i]))
    }
    if (s.narrow) EACH(n) out[i] = (float)out[i];
    return true;
}

// Runs `count` loops, from the given loop and step. Returns 1 if an index is out of range.
extern "C" int run(const Program* program, i64 loop, i64 step, i64 count) {
    const Program& g = *program;
    const Step* steps = g.steps + step;
    for (const Loop* l = g.loops + loop; count--; steps += l++->steps) {
        i64 index[RANK] = {};
        int rank = RANK, dim = 0;
        while (rank > 1 && l->size[rank - 1] == 1) rank--;
        for (bool first = true; dim < rank; first = false) {
            i64 left = l->size[0] - index[0], n = l->inner * (left < l->chunk ? left : l->chunk);
            for (const Step* s = steps; s < steps + l->steps; s++) {
                if (s->code <= CLEAR) { touch(g, *s, index, rank, n, first); continue; }
                double* out = g.scratch + s->out * BLOCK;
                if (!compute(*s, out, g.registers[s->a], g.registers[s->b], g.registers[s->c], n))
                    return 1;
                g.registers[s->out] = out;
            }
            for (dim = 0; dim < rank && (index[dim] += dim ? 1 : l->chunk) >= l->size[dim]; dim++)
                index[dim] = 0;
        }
    }
    return 0;
}
