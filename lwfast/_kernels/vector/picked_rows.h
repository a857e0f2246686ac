/* Products with some rows of a matrix, several at a time. */

#define TEAM 4 /* rows taken together */

INLINE const real *picked_row(const lw_picked *rows, idx i)
{
    return (const real *)rows->data + rows->picks[i] * rows->stride;
}

/* to[picks[i]] += the product of `x` with row picks[i]. Rows have `length` entries. It starts from
 * the last, which `add_rows` has left in the cache. */
static void add_dots(const lw_picked *rows, const double *x, double *to)
{
    const idx length = rows->length, whole = length / WIDE_LANES * WIDE_LANES;
    wide last = {0};
    memcpy(&last, x + whole, (length - whole) * sizeof(double));
    for (idx i = (rows->count + TEAM - 1) / TEAM * TEAM - TEAM; i >= 0; i -= TEAM) {
        const real *row[TEAM];
        wide sums[TEAM];
        UNROLLED for (int r = 0; r < TEAM; r++) {
            row[r] = picked_row(rows, least(i + r, rows->count - 1));
            sums[r] = widen_first(row[r] + whole, length - whole) * last;
        }
        for (idx j = 0; j < whole; j += WIDE_LANES)
            UNROLLED for (int r = 0; r < TEAM; r++) sums[r] += widen(row[r] + j) * load_wide(x + j);
        UNROLLED for (int r = 0; r < TEAM; r++)
            if (i + r < rows->count)
                to[rows->picks[i + r]] += total_wide(sums[r]);
    }
}

/* to += the sum over i of weights[i] times row picks[i]. */
static void add_rows(const lw_picked *rows, const double *weights, double *to)
{
    const idx length = rows->length, whole = length / WIDE_LANES * WIDE_LANES;
    wide last = {0};
    idx i = 0;
    for (; i + TEAM <= rows->count; i += TEAM) {
        const real *row[TEAM];
        double weight[TEAM];
        UNROLLED for (int r = 0; r < TEAM; r++) {
            row[r] = picked_row(rows, i + r);
            weight[r] = weights[i + r];
        }
        for (idx j = 0; j < whole; j += WIDE_LANES) {
            wide sum = load_wide(to + j);
            UNROLLED for (int r = 0; r < TEAM; r++) sum += weight[r] * widen(row[r] + j);
            store_wide(to + j, sum);
        }
        UNROLLED for (int r = 0; r < TEAM; r++)
            last += weight[r] * widen_first(row[r] + whole, length - whole);
    }
    for (idx j = whole; j < length; j++)
        to[j] += LANE(last, j - whole);
    for (; i < rows->count; i++)
        add_row(picked_row(rows, i), length, weights[i], 0, to, to);
}

#if REAL_BITS == 64
#define SIDE (LANES > TEAM ? LANES : TEAM) /* of the squares on the diagonal, which are read whole */

/* One vector's width of SIDE rows, `count` entries from column j, in both of its roles. */
INLINE void add_both_ways(const double *rows, idx order, idx j, idx count, const double *own,
                          const double *x, vec *sums, double *to)
{
    const vec others = gather(x + j, 1, count);
    vec halves[2] = {gather(to + j, 1, count)};
    UNROLLED for (int r = 0; r < SIDE; r++) {
        const vec entries = gather(rows + r * order + j, 1, count);
        sums[r] += entries * others;
        halves[r % 2] += own[r] * entries;
    }
    store_first(to + j, halves[0] + halves[1], count);
}

/* to += A x, for a symmetric A (order, order). It reads little more than the upper triangle. */
static void add_symmetric(const double *a, idx order, const double *x, double *to)
{
    const idx whole = order / SIDE * SIDE;
    for (idx i = 0; i < whole; i += SIDE) {
        const double *rows = a + i * order;
        double own[SIDE];
        vec sums[SIDE] = {0};
        idx j = i;
        UNROLLED for (int r = 0; r < SIDE; r++) own[r] = x[i + r];
        for (; j < i + SIDE; j += LANES)
            UNROLLED for (int r = 0; r < SIDE; r++) sums[r] += load(rows + r * order + j) * load(x + j);
        for (; j + LANES <= order; j += LANES)
            add_both_ways(rows, order, j, LANES, own, x, sums, to);
        if (j < order)
            add_both_ways(rows, order, j, order - j, own, x, sums, to);
        UNROLLED for (int r = 0; r < SIDE; r++) to[i + r] += total_wide(sums[r]);
    }
    for (idx i = whole; i < order; i++)
        to[i] += dot(a + i * order + whole, x + whole, order - whole);
}

#undef SIDE
#endif
#undef TEAM
