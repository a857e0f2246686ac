/* Solves (A + ridge I) x = b through A + ridge I = R'R, for orders at which LAPACK is mostly
 * overhead. R is built packed, LANES rows at a time, by the product's tile (LANES == TILE_ROWS in
 * double precision). The right-hand sides ride along as one more strip, which makes the forward
 * substitution part of the factorisation. */

typedef struct {
    const double *a;
    double *packed, *inverse; /* R, and the reciprocals of its diagonal */
    idx stride, order, strip, strips;
} factoring;

/* Factors the diagonal block at row i. Past the order, the matrix continues as the identity. */
INLINE int factor_block(const factoring *f, idx i, const double *updates, double ridge,
                        double tolerance)
{
    double *block = f->packed + i / LANES * f->strip + i * LANES;
    double upper[LANES][LANES];
    UNROLLED for (int r = 0; r < LANES; r++) {
        const int inside = i + r < f->order;
        const double *row = f->a + (inside ? i + r : i) * f->stride + i;
        const double diagonal = inside ? row[r] + ridge : 1;
        UNROLLED for (int l = r; l < LANES; l++) {
            double entry = l == r ? diagonal : i + l < f->order ? row[l] : 0;
            entry -= updates[r * LANES + l];
            UNROLLED for (int q = 0; q < r; q++) entry -= upper[q][r] * upper[q][l];
            upper[r][l] = entry;
        }
        if (!(upper[r][r] > tolerance * diagonal))
            return 1;
        const double inverse = f->inverse[i + r] = 1 / sqrt(upper[r][r]);
        UNROLLED for (int l = r + 1; l < LANES; l++) block[r * LANES + l] = upper[r][l] *= inverse;
    }
    return 0;
}

/* Rows i to i + LANES of R, in `strips` strips from `first`. */
INLINE int factor_tile(const factoring *f, idx i, idx first, int strips, double ridge,
                       double tolerance)
{
    const double *left = f->packed + i / LANES * f->strip, *block = left + i * LANES;
    vec sums[TILE_ROWS][TILE_STRIPS];
    if (i + 2 * LANES <= f->order) /* the next rows of A */
        UNROLLED for (int r = LANES; r < 2 * LANES; r++)
            UNROLLED for (int v = 0; v < strips; v += 2)
                PREFETCH(f->a + (i + r) * f->stride + least((first + v) * LANES + 3, f->order - 1));
    multiply_tile(left, f->packed + first * f->strip, f->strip, i, strips, sums);
    UNROLLED for (int v = 0; v < strips; v++) {
        const idx j = (first + v) * LANES;
        if (v == 0 && j == i) {
            double updates[LANES * LANES];
            UNROLLED for (int r = 0; r < LANES; r++) store(updates + r * LANES, sums[r][0]);
            if (factor_block(f, i, updates, ridge, tolerance))
                return 1;
            continue;
        }
        double *to = f->packed + (first + v) * f->strip + i * LANES;
        UNROLLED for (int r = 0; r < LANES; r++) {
            vec row = j < f->order ? gather(f->a + (i + r) * f->stride + j, 1, f->order - j)
                                   : load(to + r * LANES);
            row -= sums[r][v];
            UNROLLED for (int q = 0; q < r; q++) row -= block[q * LANES + r] * sums[q][v];
            sums[r][v] = row * f->inverse[i + r];
            store(to + r * LANES, sums[r][v]);
        }
    }
    return 0;
}

/* Overwrites x, padded to whole strips, with the solution of R x = x. */
static void substitute_back(const factoring *f, double *x)
{
    for (idx s = f->strips - 1; s >= 0; s--) {
        const idx i = s * LANES;
        const double *block = f->packed + s * f->strip + i * LANES;
        vec sums[LANES] = {0};
        for (idx v = f->strips - 1; v > s; v--)
            UNROLLED for (int r = 0; r < LANES; r++)
                sums[r] += load(f->packed + v * f->strip + (i + r) * LANES) * load(x + v * LANES);
        UNROLLED for (int r = LANES - 1; r >= 0; r--) {
            double entry = x[i + r] - total_wide(sums[r]);
            UNROLLED for (int l = r + 1; l < LANES; l++) entry -= block[r * LANES + l] * x[i + l];
            x[i + r] = entry * f->inverse[i + r];
        }
    }
}

/* `sides` holds count <= 4 vectors of length `order`, and receives the solutions. Returns 1 if a
 * pivot is below `tolerance` times its diagonal entry. Needs (order + 2 LW_PAD)^2 of scratch. */
static int solve(const double *a, idx stride, idx order, double ridge, double tolerance,
                 double *sides, idx count, double *scratch)
{
    const idx strips = (order + LANES - 1) / LANES, size = strips * LANES;
    const idx strip = (size + 2) * LANES;
    double *riders = scratch + strips * strip, *inverse = riders + strip, *x = inverse + size;
    const factoring f = {a, scratch, inverse, stride, order, strip, strips};

    memset(riders, 0, size * LANES * sizeof(double));
    for (idx k = 0; k < count; k++)
        for (idx i = 0; i < order; i++)
            riders[i * LANES + k] = sides[k * order + i];
    for (idx i = 0; i < size; i += LANES)
        for (idx first = i / LANES; first <= strips;) {
            const idx width = tile_width(strips + 1 - first);
            if (width == 3 ? factor_tile(&f, i, first, 3, ridge, tolerance)
                           : factor_tile(&f, i, first, 2, ridge, tolerance))
                return 1;
            first += width;
        }
    for (idx k = 0; k < count; k++) {
        for (idx i = 0; i < size; i++)
            x[i] = riders[i * LANES + k];
        substitute_back(&f, x);
        memcpy(sides + k * order, x, order * sizeof(double));
    }
    return 0;
}
