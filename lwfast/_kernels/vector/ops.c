/* One table of ops.h, for the VECTOR_BYTES, REAL_BITS and TABLE that the build defines. */
#include "ops.h"

#include "lanes.h"

#include "centre.h"
#include "rows.h"
#include "picked_rows.h"
#include "signs.h"
#include "triangle.h"
#include "block_matrices.h"
#if REAL_BITS == 64
#include "block_columns.h"
#include "responses.h"
#include "tridiagonal.h"
#endif
#if VECTOR_BYTES >= 32
#include "product.h"
#if REAL_BITS == 64
#include "cholesky.h"
#include "householder.h"
#include "rectangle.h"
#endif
#endif

const lw_ops TABLE = {
    .itemsize = sizeof(real),
    .lanes = LANES,
    .survey = survey,
    .centre = centre,
    .off_squares = off_squares,
    .off_compare = off_compare,
    .blend = blend,
    .mirror = mirror,
    .squares = squares,
    .dot = dot,
    .reaches = reaches,
    .triple = triple,
    .add_row = add_row,
    .pair_sum = pair_sum,
    .combine = combine,
    .add_deviations = add_deviations,
    .centred_diagonal = centred_diagonal,
    .add_dots = add_dots,
    .add_rows = add_rows,
    .push_signs = push_signs,
    .next_alike = next_alike,
    .window_scratch = window_scratch,
    .window_matrices = window_matrices,
#if REAL_BITS == 64
    .column_moments = column_moments,
    .add_symmetric = add_symmetric,
    .respond = respond,
    .lock_settled = lock_settled,
    .tridiagonal_forms = tridiagonal_forms,
#endif
#if VECTOR_BYTES >= 32
    .depth = DEPTH,
    .pack = pack,
    .product = product,
#if REAL_BITS == 64
    .rectangle = rectangle,
    .solve = solve,
    .substitute = substitute,
    .tridiagonalise = tridiagonalise,
    .reflect = reflect,
#endif
#endif
};
