/* C = A B for a few rows of A and a packed B, by the product's tile. */

/* Narrows the rows from `first` to `last` of a packed strip to those that are not all zero. */
INLINE void trim_zeros(const double *strip, idx *first, idx *last)
{
    static const double zeros[LANES];
    while (*first < *last && !memcmp(strip + *first * LANES, zeros, sizeof zeros))
        ++*first;
    while (*first < *last && !memcmp(strip + (*last - 1) * LANES, zeros, sizeof zeros))
        --*last;
}

/* Sets or adds to the tile at `c`, of which `rows` and `columns` may cut off a part. */
INLINE void rectangle_tile(const double *left, const double *right, idx strip, idx depth, int strips,
                           double *c, idx stride, idx rows, idx columns, int accumulate)
{
    vec sums[TILE_ROWS][TILE_STRIPS];
    multiply_tile(left, right, strip, depth, strips, sums);
    UNROLLED for (int r = 0; r < TILE_ROWS; r++)
        UNROLLED for (int v = 0; v < strips; v++)
            if (r < rows) {
                double *to = c + r * stride + v * LANES;
                const idx count = v < strips - 1 ? LANES : columns - v * LANES;
                store_first(to, accumulate ? sums[r][v] + gather(to, 1, count) : sums[r][v], count);
            }
}

/* A' and B are packed, with `depth` >= 1 rows and the same `strip`. C, rows x columns, is
 * contiguous. Zeros at the ends of A's rows cost nothing. Needs 2 `rows` of `ends`. */
static void rectangle(const double *a, const double *b, idx strip, idx depth, idx rows, idx columns,
                      double *c, idx *ends)
{
    const idx all_strips = (columns + LANES - 1) / LANES, parts = (depth + DEPTH - 1) / DEPTH;
    for (idx part = 0; part < parts; part++) {
        for (idx i = 0, *end = ends; i < rows; i += LANES, end += 2) {
            end[0] = depth * part / parts, end[1] = depth * (part + 1) / parts;
            trim_zeros(a + i / LANES * strip, end, end + 1);
        }
        for (idx first = 0, width; first < all_strips; first += width) {
            const idx j = first * LANES;
            width = tile_width(all_strips - first);
            for (idx i = 0, *end = ends; i < rows; i += LANES, end += 2) {
                const double *left = a + i / LANES * strip + end[0] * LANES;
                const double *right = b + first * strip + end[0] * LANES;
                const idx own = end[1] - end[0];
                double *to = c + i * columns + j;
                if (width == 3)
                    rectangle_tile(left, right, strip, own, 3, to, columns, rows - i, columns - j, part);
                else if (width == 2)
                    rectangle_tile(left, right, strip, own, 2, to, columns, rows - i, columns - j, part);
                else
                    rectangle_tile(left, right, strip, own, 1, to, columns, rows - i, columns - j, part);
            }
        }
    }
}
