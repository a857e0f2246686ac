/* The inner loops, as one table of functions for each instruction set and precision.
 *
 * A void pointer holds the table's precision. Strides count elements. A "padded" vector is
 * followed by zeros up to a multiple of LW_PAD. A "packed" matrix is cut into strips of `lanes`
 * columns; each strip is row-major and contiguous, and strips lie `strip` elements apart.
 */
#ifndef LWFAST_OPS_H
#define LWFAST_OPS_H

#include <stddef.h>

#define LW_PAD 16

typedef ptrdiff_t idx;

typedef struct {
    const void *data;
    idx rows, columns, row_stride, column_stride;
} lw_matrix;

/* Entry (t, j) becomes ((x - high[j]) - low[j]) * factor[j] * root[t]. Vectors over j are padded. */
typedef struct {
    const void *high, *low, *factor;
    const double *root;
    idx root_stride;
} lw_centring;

/* Off-diagonal entries weight * loading[i] * loading[j] * pattern[i, j]; no pattern means ones. */
typedef struct {
    double weight;
    const double *loading, *pattern;
} lw_target;

/* Window k is keep[k] * (the sum of z z' over rows start[k] to stop[k] - mean[k] mean[k]')
 * + ridge[k] I. Neither start nor stop decreases, and `core` is the full sum over the rows that
 * all share. `rows` and `mean` are followed by LW_PAD readable entries. */
typedef struct {
    const double *core, *rows, *mean, *keep, *ridge;
    const idx *start, *stop;
    idx windows, columns;
    int stream; /* the result may be written past the cache */
    int upper;  /* the lower triangle may be skipped */
} lw_windows;

typedef struct {
    idx itemsize, lanes, depth;

    /* centre.h */
    double (*survey)(const lw_matrix *x, const lw_centring *how, double *sums);
    void (*centre)(const lw_matrix *x, const lw_centring *how, void *to, idx row_stride, idx strip,
                   int padded, double *norm_sums);

    /* triangle.h */
    double (*off_squares)(const void *s, idx order);
    void (*off_compare)(const void *s, idx order, const lw_target *target, double *results);
    void (*blend)(void *s, idx order, double keep, const lw_target *target, const double *scale);
    void (*mirror)(void *s, idx order, idx stride, idx band, double keep);

    /* rows.h */
    double (*squares)(const void *x, idx count);
    double (*dot)(const void *x, const double *y, idx count);
    void (*add_row)(const void *x, idx count, double weight, int squared, const double *from,
                    double *to);
    double (*pair_sum)(const void *x, idx count, const double *a, int a_power, const double *b,
                       int b_power);
    void (*add_deviations)(const double *x, const double *w, double mean, idx count, double *to);
    void (*centred_diagonal)(const double *diagonal, const double *w, const double *r, double a,
                             double b, idx count, double *to);

    /* windows.h or windows_avx512.h */
    idx (*window_scratch)(idx windows);
    void (*window_matrices)(const lw_windows *block, idx first_row, idx last_row, void *out,
                            double *scratch);

    /* product.h and cholesky.h; NULL where BLAS and LAPACK do the job */
    void (*pack)(const lw_matrix *x, void *to, idx strip);
    double (*product)(const void *packed, idx strip, idx depth, idx order, idx band, void *c,
                    idx stride, int accumulate);
    int (*solve)(const double *a, idx stride, idx order, double ridge, double tolerance,
                 double *sides, idx count, double *scratch);
} lw_ops;

typedef struct {
    const char *name;
    const lw_ops *float32, *float64;
} lw_instruction_set;

/* Fills `found` (room for 8) with the sets that this processor runs, best last. */
int lw_instruction_sets(lw_instruction_set *found);

#endif
