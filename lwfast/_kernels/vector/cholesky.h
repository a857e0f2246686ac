/* Solves (A + ridge I) x = b through A + ridge I = R'R, for orders at which LAPACK is mostly
 * overhead. R is built packed, LANES rows at a time, by the product's tile (LANES == TILE_ROWS in
 * double precision). The right-hand sides ride along as further columns of A, which makes the
 * forward substitution part of the factorisation. */

typedef struct {
    const double *a;
    double *packed, *inverse; /* R, and the reciprocals of its diagonal */
    idx stride, order, strip, strips;
    double ridge, tolerance;
} factoring;

/* Rows i to i + LANES of R, in `strips` strips from `first`. Rows past the order become zero.
 * A strip that A does not fill is read from its place in R. */
INLINE int factor_tile(const factoring *f, idx i, idx first, int strips)
{
    const double *left = f->packed + i / LANES * f->strip, *block = left + i * LANES;
    vec sums[TILE_ROWS][TILE_STRIPS];
    multiply_tile(left, f->packed + first * f->strip, f->strip, i, strips, sums);
    UNROLLED for (int v = 0; v < strips; v++) {
        const idx j = (first + v) * LANES;
        double *to = f->packed + (first + v) * f->strip + i * LANES;
        const double *from = j + LANES <= f->order ? f->a + i * f->stride + j : to;
        const idx step = j + LANES <= f->order ? f->stride : LANES;
        UNROLLED for (int r = 0; r < LANES; r++, from += step) {
            PREFETCH((uintptr_t)from + (LANES * step + LANES - 1) * sizeof(double));
            if (i + r >= f->order) {
                store(to + r * LANES, sums[r][v] = (vec){0});
                f->inverse[i + r] = 0;
                continue;
            }
            vec row = load(from) - sums[r][v];
            UNROLLED for (int q = 0; q < r; q++) row -= block[q * LANES + r] * sums[q][v];
            if (v == 0 && j == i) {
                const double pivot = row[r] + f->ridge;
                if (!(pivot > f->tolerance * (from[r] + f->ridge)))
                    return 1;
                f->inverse[i + r] = 1 / sqrt(pivot);
            }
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

/* Likewise for R'x = x. */
static void substitute_forward(const factoring *f, double *x)
{
    for (idx s = 0; s < f->strips; s++) {
        const idx i = s * LANES;
        const double *strip = f->packed + s * f->strip;
        vec sums[4] = {load(x + i)};
        for (idx t = 0; t < i; t += 4)
            UNROLLED for (int r = 0; r < 4; r++) sums[r] -= load(strip + (t + r) * LANES) * x[t + r];
        vec rest = (sums[0] + sums[1]) + (sums[2] + sums[3]);
        UNROLLED for (int r = 0; r < LANES; r++) {
            x[i + r] = rest[r] * f->inverse[i + r];
            rest -= load(strip + (i + r) * LANES) * x[i + r];
        }
    }
}

/* Where the parts of a factor lie in `room`, beside `count` right-hand sides. */
INLINE factoring lay_out(double *room, idx order, idx count)
{
    const idx strips = (order + LANES - 1) / LANES, strip = (strips * LANES + 2) * LANES;
    double *inverse = room + (order + count + LANES - 1) / LANES * strip;
    return (factoring){NULL, room, inverse, 0, order, strip, strips, 0, 0};
}

INLINE double *packed_column(const factoring *f, idx j)
{
    return f->packed + j / LANES * f->strip + j % LANES;
}

/* `sides` holds count <= 4 vectors of length `order`, and receives the solutions. Returns 1 if a
 * pivot is below `tolerance` times its diagonal entry. Needs (order + 2 LW_PAD)^2 of scratch. */
static int solve(const double *a, idx stride, idx order, double ridge, double tolerance,
                 double *sides, idx count, double *scratch)
{
    factoring f = lay_out(scratch, order, count);
    const idx size = f.strips * LANES, strip = f.strip, whole = order / LANES;
    const idx all_strips = (order + count + LANES - 1) / LANES;
    double *x = f.inverse + size;
    f.a = a;
    f.stride = stride;
    f.ridge = ridge;
    f.tolerance = tolerance;

    memset(scratch + whole * strip, 0, (all_strips - whole) * strip * sizeof(double));
    for (idx i = 0, j = whole * LANES; i < order; i++)
        store(packed_column(&f, j) + i * LANES, gather(a + i * stride + j, 1, order - j));
    for (idx k = 0; k < count; k++)
        for (idx i = 0; i < order; i++)
            packed_column(&f, order + k)[i * LANES] = sides[k * order + i];
    for (idx i = 0; i < size; i += LANES)
        for (idx first = i / LANES, width; first < all_strips; first += width) {
            width = tile_width(all_strips - first);
            if (width == 3   ? factor_tile(&f, i, first, 3)
                : width == 2 ? factor_tile(&f, i, first, 2)
                             : factor_tile(&f, i, first, 1))
                return 1;
        }
    for (idx k = 0; k < count; k++) {
        for (idx i = 0; i < size; i++)
            x[i] = packed_column(&f, order + k)[i * LANES];
        substitute_back(&f, x);
        memcpy(sides + k * order, x, order * sizeof(double));
    }
    return 0;
}

/* Solves for any number of `sides`, with the factor that `solve` left in `room` when it had none. */
static void substitute(double *room, idx order, double *sides, idx count)
{
    const factoring f = lay_out(room, order, 0);
    const idx size = f.strips * LANES;
    double *x = f.inverse + size;
    for (idx k = 0; k < count; k++) {
        memset(x + size - LANES, 0, LANES * sizeof(double));
        memcpy(x, sides + k * order, order * sizeof(double));
        substitute_forward(&f, x);
        substitute_back(&f, x);
        memcpy(sides + k * order, x, order * sizeof(double));
    }
}
