/* Quadratic forms in the solutions of one tridiagonal system for many sides. */

#define SIDE_VECTORS 2 /* solved together, to hide the latency of the recurrence */
#define EACH_SIDE UNROLLED for (int v = 0; v < SIDE_VECTORS; v++)

/* For each column b of the order x count matrix, solves L D L' y = b. The rows of `forms`
 * (3 x count) receive y'y, y'Ty and |Ty|^2. `count` is a multiple of LW_PAD. Needs order x LW_PAD
 * of scratch. */
static void tridiagonal_forms(const lw_tridiagonal *matrix, const double *b, idx count, double *forms,
                              double *scratch)
{
    const lw_tridiagonal t = *matrix;
    const idx width = SIDE_VECTORS * WIDE_LANES;
    for (idx j = 0; j < count; j += width) {
        wide y[SIDE_VECTORS] = {0};
        for (idx i = 0; i < t.order; i++) {
            const double link = i ? t.below[i - 1] : 0;
            EACH_SIDE {
                y[v] = load_wide(b + i * count + j + v * WIDE_LANES) - link * y[v];
                store_wide(scratch + i * width + v * WIDE_LANES, y[v] * t.inverse[i]);
            }
        }
        /* Entry i + 1 of Ty is complete once y[i] is known. `pending` holds its other two terms. */
        wide pending[SIDE_VECTORS], sums[3][SIDE_VECTORS] = {0};
        EACH_SIDE y[v] = pending[v] = (wide){0};
        for (idx i = t.order - 1; i >= -1; i--)
            EACH_SIDE {
                wide own = {0}, product = pending[v];
                if (i >= 0) {
                    own = load_wide(scratch + i * width + v * WIDE_LANES) - t.below[i] * y[v];
                    product += t.beside[i] * own;
                    pending[v] = t.diagonal[i] * own + t.beside[i] * y[v];
                }
                sums[0][v] += y[v] * y[v];
                sums[1][v] += y[v] * product;
                sums[2][v] += product * product;
                y[v] = own;
            }
        UNROLLED for (int s = 0; s < 3; s++)
            EACH_SIDE store_wide(forms + s * count + j + v * WIDE_LANES, sums[s][v]);
    }
}
