/* The upper triangle of A'A from packed A: a syrk that packs once for both operands. */

#define TILE_ROWS (VECTOR_BYTES / 8) /* TILE_ROWS x TILE_STRIPS sums fill 3/4 of the registers */
#define TILE_STRIPS 3
#define DEPTH (24576 / (TILE_STRIPS * VECTOR_BYTES)) /* rows of three strips that stay in L1 */

static void pack(const lw_matrix *x, void *packed, idx strip)
{
    const idx rows = x->rows, row_stride = x->row_stride, column_stride = x->column_stride;
    real *to = packed;
    for (idx j = 0; j < x->columns; j += LANES, to += strip) {
        const real *from = (const real *)x->data + j * column_stride;
        const idx count = x->columns - j;
        idx t = 0;
        if (row_stride == 1 && count >= LANES)
            for (; t + LANES <= rows; t += LANES) {
                vec block[LANES];
                UNROLLED for (int l = 0; l < LANES; l++) block[l] = load(from + l * column_stride + t);
                transpose(block);
                UNROLLED for (int l = 0; l < LANES; l++) store(to + (t + l) * LANES, block[l]);
            }
        for (; t < rows; t++)
            store(to + t * LANES, gather(from + t * row_stride, column_stride, count));
    }
}

/* sums[r][v] = the sum over t < depth of left[t, r] * right[v][t, :]. */
INLINE void multiply_tile(const real *left, const real *right, idx strip, idx depth, int strips,
                          vec sums[TILE_ROWS][TILE_STRIPS])
{
    UNROLLED for (int r = 0; r < TILE_ROWS; r++)
        UNROLLED for (int v = 0; v < strips; v++) sums[r][v] = (vec){0};
    _Pragma("GCC unroll 4") for (idx t = 0; t < depth * LANES; t += LANES) {
        vec row[TILE_STRIPS];
        UNROLLED for (int v = 0; v < strips; v++) row[v] = load(right + v * strip + t);
        UNROLLED for (int r = 0; r < TILE_ROWS; r++)
            UNROLLED for (int v = 0; v < strips; v++) sums[r][v] += left[t + r] * row[v];
    }
}

INLINE void product_tile(const real *left, const real *right, idx strip, idx depth, int strips,
                         real *c, idx stride, idx rows, idx columns, int accumulate)
{
    vec sums[TILE_ROWS][TILE_STRIPS];
    UNROLLED for (int r = 0; r < TILE_ROWS; r++)
        if (r < rows) {
            __builtin_prefetch(c + r * stride, 1);
            __builtin_prefetch(c + r * stride + least(columns, strips * LANES) - 1, 1);
        }
    multiply_tile(left, right, strip, depth, strips, sums);
    UNROLLED for (int r = 0; r < TILE_ROWS; r++)
        UNROLLED for (int v = 0; v < strips; v++)
            if (r < rows) {
                real *to = c + r * stride + v * LANES;
                const idx count = v < strips - 1 ? LANES : columns - v * LANES;
                store_first(to, accumulate ? sums[r][v] + gather(to, 1, count) : sums[r][v], count);
            }
}

/* Entries with j - i >= band may be left alone; those just below the diagonal may be written. */
static void product(const void *matrix, idx strip, idx depth, idx order, idx band, void *result,
                    idx stride, int accumulate)
{
    const real *packed = matrix;
    const idx all_strips = (order + LANES - 1) / LANES;
    /* The odd strips come first, where the triangle is lowest. */
    for (idx begin = 0, end = (all_strips - 1) % TILE_STRIPS + 1; begin < all_strips;
         begin = end, end += TILE_STRIPS) {
        const idx top = most(0, begin * LANES - band + 1) / TILE_ROWS * TILE_ROWS;
        for (idx i = top; i < least(order, end * LANES); i += TILE_ROWS) {
            const idx first = most(begin, i / LANES), j = first * LANES;
            const real *left = packed + i / LANES * strip + i % LANES, *right = packed + first * strip;
            real *c = (real *)result + i * stride + j;
            if (end - first == 3)
                product_tile(left, right, strip, depth, 3, c, stride, order - i, order - j, accumulate);
            else if (end - first == 2)
                product_tile(left, right, strip, depth, 2, c, stride, order - i, order - j, accumulate);
            else
                product_tile(left, right, strip, depth, 1, c, stride, order - i, order - j, accumulate);
        }
    }
}
