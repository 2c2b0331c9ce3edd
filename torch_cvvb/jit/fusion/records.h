// The records that assembly.py writes, and what all the kernels share.

#pragma once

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
    CLEAR,  // the steps up to here touch memory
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
