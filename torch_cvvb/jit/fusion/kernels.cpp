// Runs the fused loops of a recording. assembly.py writes the records that are read here.
//
// A loop goes through its index space in blocks of at most BLOCK entries, and runs all its steps on
// one block before the next, so that what passes between steps stays in the cache. Every register
// is a block of doubles. A step of a float32 operator rounds its result to float32.
//
// No header of the system is included, which keeps the compilation short.

#include "memory.h"
#include "products.h"

#ifdef _WIN32
#define EXPORT extern "C" __declspec(dllexport)
#else
#define EXPORT extern "C" __attribute__((visibility("default")))
#endif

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
