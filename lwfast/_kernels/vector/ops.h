/* The inner loops, as one table of functions for each instruction set and precision.
 *
 * A void pointer holds the table's precision. Strides count elements. A "padded" vector is
 * followed by zeros up to a multiple of LW_PAD. A "packed" matrix is cut into strips of `lanes`
 * columns; each strip is row-major and contiguous, and strips lie `strip` elements apart.
 */
#ifndef LWFAST_OPS_H
#define LWFAST_OPS_H

#include <stddef.h>
#include <stdint.h>

#define LW_PAD 16

typedef ptrdiff_t idx;

typedef struct {
    const void *data;
    idx rows, columns, row_stride, column_stride;
} lw_matrix;

/* Entry (t, j) becomes ((x - high[j]) - low[j]) * factor[j] * sqrt_weight[t]. Vectors over j are padded. */
typedef struct {
    const void *high, *low, *factor;
    const double *sqrt_weight;
    idx weight_stride;
} lw_centring;

/* Off-diagonal entries weight * loading[i] * loading[j] * pattern[i, j]; no pattern means ones. */
typedef struct {
    double weight;
    const double *loading, *pattern;
} lw_target;

/* Rows `top` to `bottom` of the upper triangle of a square matrix, where j - i < band. Threads may
 * each take a range of rows, cut at multiples of LW_PAD. */
typedef struct {
    void *data;
    idx order, stride, band, top, bottom;
} lw_triangle;

/* Window k is rows start[k] to stop[k] of z. Neither bound decreases, and all windows share a row.
 * Each matrix with `columns` columns is followed by LW_PAD readable entries. */
typedef struct {
    const double *z;
    const idx *start, *stop;
    idx windows, columns;
} lw_block;

/* Window k's matrix is alpha[k] (the sum of z z' over its rows - mean[k] mean[k]')
 * + sign[k] loading[k] loading[k]' + diag(ridge[k]). `core` is the full sum over the rows that all
 * share. `loading` may be NULL. */
typedef struct {
    lw_block block;
    const double *core, *mean, *alpha, *sign, *loading, *ridge;
    void *const *out; /* one matrix for each window */
    int stream;       /* the result may be written past the cache */
    int upper;        /* the lower triangle may be skipped */
} lw_windows;

/* With y = z - sqrt_weight mean[k] and f = market - sqrt_weight market_mean[k], each window's sums
 * over its rows, column by column. */
typedef struct {
    lw_block block;
    const double *sqrt_weight, *market, *mean, *market_mean;
    double *yf, *y4, *y3f, *y2f2;
} lw_columns;

/* T has this diagonal, and `beside` next to it, ending in 0. L D L' is some other tridiagonal
 * matrix: `below` is L's subdiagonal, ending in 0, and `inverse` is the diagonal of D^-1. */
typedef struct {
    const double *diagonal, *beside, *below, *inverse;
    idx order;
} lw_tridiagonal;

/* The rows picks[0] to picks[count - 1] of a matrix. */
typedef struct {
    const void *data;
    idx stride, length;
    const idx *picks;
    idx count;
} lw_picked;

/* Each column minimises ridge w^2/2 - pull w + (cost + turnover_price) |w - held| + gross_price |w|
 * + fee max(-w, 0) between its bounds, where pull = ridge x - gradient - prices. A step changes x by
 * dx, and the gradient by dgradient. Every vector is padded. */
typedef struct {
    idx count;
    double *ridge, *held, *cost, *fee, *low, *high, *volatility;
    double *x, *dx, *gradient, *dgradient, *prices, *last_pull;
    double turnover_price, gross_price;
    double *tried_x, *pull, *w, *is_free; /* the results begin here */
    double slope, gross, turnover;        /* sums over the columns */
    double miss;                          /* the largest ridge |w - x| / volatility */
    double shift;                         /* the largest |pull - last_pull| of a fixed column */
} lw_responses;

typedef struct {
    idx itemsize, lanes, depth;

    /* centre.h */
    double (*survey)(const lw_matrix *x, const lw_centring *how, double *sums);
    void (*centre)(const lw_matrix *x, const lw_centring *how, void *to, idx row_stride, idx strip,
                   int padded, double *norm_sums);

    /* triangle.h */
    double (*off_squares)(const lw_triangle *s, const double *weight);
    void (*off_compare)(const void *s, idx order, const lw_target *target, double *results);
    void (*blend)(const lw_triangle *s, double alpha, const lw_target *target, const double *scale);
    void (*mirror)(const lw_triangle *s, double alpha);

    /* rows.h */
    double (*squares)(const void *x, idx count);
    double (*dot)(const void *x, const double *y, idx count);
    int (*reaches)(const void *x, idx count, double limit);
    double (*triple)(const double *x, const double *y, const double *z, idx count);
    void (*add_row)(const void *x, idx count, double weight, int squared, const double *from,
                    double *to);
    double (*pair_sum)(const void *x, idx count, const double *a, int a_power, const double *b,
                       int b_power);
    void (*combine)(const double *x, double a, const double *y, double b, idx count, double *to);
    void (*add_deviations)(const double *x, const double *w, double mean, idx count, double *to);
    void (*centred_diagonal)(const double *diagonal, const double *w, const double *r, double a,
                             double b, idx count, double *to);

    /* picked_rows.h */
    void (*add_dots)(const lw_picked *rows, const double *x, double *to);
    void (*add_rows)(const lw_picked *rows, const double *weights, double *to);

    /* signs.h */
    void (*push_signs)(const double *row, idx count, uint64_t *words);
    idx (*next_alike)(const uint64_t *signs, idx count, idx i, idx j, int few, int many);

    /* block_matrices.h */
    idx (*window_scratch)(idx windows);
    void (*window_matrices)(const lw_windows *windows, idx first_row, idx last_row, double *scratch);

    /* block_columns.h, picked_rows.h, responses.h and tridiagonal.h; in double precision only */
    void (*column_moments)(const lw_columns *columns, double *scratch);
    void (*add_symmetric)(const double *a, idx order, const double *x, double *to);
    void (*respond)(lw_responses *columns, double t);
    void (*lock_settled)(const lw_responses *columns, double shift);
    void (*tridiagonal_forms)(const lw_tridiagonal *t, const double *b, idx count, double *forms,
                              double *scratch);

    /* product.h, rectangle.h, cholesky.h and householder.h; NULL where BLAS and LAPACK do the job */
    void (*pack)(const lw_matrix *x, void *to, idx strip);
    double (*product)(const void *packed, idx strip, idx depth, const lw_triangle *c, idx left,
                      int accumulate);
    void (*rectangle)(const double *a, const double *b, idx strip, idx depth, idx rows, idx columns,
                      double *c, idx *ends);
    int (*solve)(const double *a, idx stride, idx order, double ridge, double tolerance,
                 double *sides, idx count, double *scratch);
    void (*substitute)(double *room, idx order, double *sides, idx count);
    void (*tridiagonalise)(double *a, idx order, double *diagonal, double *beside, double *tau,
                           double *scratch);
    void (*reflect)(const double *reflectors, const double *tau, idx order, double *b, idx count,
                    double *scratch);
} lw_ops;

typedef struct {
    const char *name;
    const lw_ops *float32, *float64;
} lw_instruction_set;

/* Fills `found` (room for 8) with the sets that this processor runs, best last. */
int lw_instruction_sets(lw_instruction_set *found);

#endif
