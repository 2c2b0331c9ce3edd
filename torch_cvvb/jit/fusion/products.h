// Thin matrix products: c (rows, width) = a (rows, terms) b (terms, width), or that added to c.
// Only a has strides of its own.

#pragma once
#include "records.h"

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
