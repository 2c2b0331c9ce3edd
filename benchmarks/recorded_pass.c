// The log likelihood of a model with varying intercepts and its gradient, written by hand.
// Eight draws lie side by side, and there is one trip over the rows. recorded_pass.py compiles it
// for each model, with its COLUMNS and FACTORS, and with GAUSSIAN as 1, or 0 for Bernoulli rows.

#include <math.h>

enum { ROWS = 32 };
typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));
#define EACH(i, n) for (long i = 0; i < (n); i++)
#define ALL(i, n) _Pragma("GCC unroll 16") for (int i = 0; i < n; i++)

// Each column of X and each level has two vectors of draws. Constants are left out of the value.
void gradient(long rows, const double* X, const double* y, const int* level, const Four* precision,
              const Four* beta, const Four* effects, Four* value, Four* to_beta, Four* to_effects) {
    Four total[2] = {}, sums[2 * COLUMNS] = {};
    for (; rows > 0; rows -= ROWS, X += ROWS * COLUMNS, y += ROWS, level += ROWS * FACTORS) {
        const long count = rows < ROWS ? rows : ROWS;
        double eta[8 * ROWS], e[8 * ROWS], softplus[8 * ROWS], chance[8 * ROWS];
        EACH(r, count) ALL(h, 2) {
            Four sum = {};
            ALL(k, COLUMNS) sum += X[r * COLUMNS + k] * beta[2 * k + h];
            ALL(f, FACTORS) sum += effects[2 * level[r * FACTORS + f] + h];
            ((Four*)eta)[2 * r + h] = sum;
        }
        if (!GAUSSIAN) {
            EACH(i, 8 * count) e[i] = exp(-fabs(eta[i]));
            EACH(i, 8 * count) softplus[i] = log(1 + e[i]) + fmax(eta[i], 0);
            EACH(i, 8 * count) chance[i] = (eta[i] < 0 ? e[i] : 1) / (1 + e[i]);
        }
        EACH(r, count) ALL(h, 2) {
            const long i = 2 * r + h;
            const Four x = ((Four*)eta)[i];
            const Four slope = GAUSSIAN ? (y[r] - x) * precision[h] : y[r] - ((Four*)chance)[i];
            total[h] += GAUSSIAN ? 0.5 * slope * (x - y[r]) : y[r] * x - ((Four*)softplus)[i];
            ALL(k, COLUMNS) sums[2 * k + h] += X[r * COLUMNS + k] * slope;
            ALL(f, FACTORS) to_effects[2 * level[r * FACTORS + f] + h] += slope;
        }
    }
    ALL(h, 2) value[h] = total[h];
    ALL(k, 2 * COLUMNS) to_beta[k] = sums[k];
}
