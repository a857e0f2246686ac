/* Householder's reduction A = Q T Q' and products with Q, in the layout of `sytrd` in blas.pxd.
 * LAPACK passes over the matrix twice for each reflector, through BLAS calls that are mostly
 * overhead at our orders. Here one pass applies a reflector and prepares the next. */

#define ROW_TEAM 4 /* rows reduced together */

/* A -= v w' + w v', and y = A next, from row `first` on. Each square of LANES on the diagonal is
 * held whole, and the vectors are zero before their first row. */
INLINE void update_and_multiply(double *a, idx size, idx first, const double *v, const double *w,
                                const double *next, double *y)
{
    for (idx i = first / ROW_TEAM * ROW_TEAM; i < size; i += ROW_TEAM) {
        const idx square = i / LANES * LANES;
        double *row = a + i * size, own_v[ROW_TEAM], own_w[ROW_TEAM], own_next[ROW_TEAM];
        vec sums[ROW_TEAM];
        UNROLLED for (int r = 0; r < ROW_TEAM; r++) {
            own_v[r] = v[i + r], own_w[r] = w[i + r], own_next[r] = next[i + r];
            double *to = row + r * size + square;
            const vec entries = load(to) - own_v[r] * load(w + square) - own_w[r] * load(v + square);
            store(to, entries);
            sums[r] = entries * load(next + square);
        }
        for (idx j = square + LANES; j < size; j += LANES) {
            const vec vs = load(v + j), ws = load(w + j), nexts = load(next + j);
            vec ys = load(y + j);
            UNROLLED for (int r = 0; r < ROW_TEAM; r++) {
                const vec entries = load(row + r * size + j) - own_v[r] * ws - own_w[r] * vs;
                store(row + r * size + j, entries);
                sums[r] += entries * nexts;
                ys += own_next[r] * entries;
            }
            store(y + j, ys);
        }
        UNROLLED for (int r = 0; r < ROW_TEAM; r++) y[size + i + r] = total_wide(sums[r]);
    }
}

/* Needs (order + LW_PAD)(order + 2 LW_PAD) of scratch. */
static void tridiagonalise(double *matrix, idx order, double *diagonal, double *beside, double *tau,
                           double *scratch)
{
    const idx size = (order + LANES - 1) / LANES * LANES;
    double *a = scratch, *v = a + size * size, *w = v + size, *next = w + size, *y = next + size;
    memset(scratch, 0, size * (size + 5) * sizeof(double));
    for (idx i = 0; i < order; i++) {
        memcpy(a + i * (size + 1), matrix + i * (order + 1), (order - i) * sizeof(double));
        for (idx j = i / LANES * LANES; j < i; j++)
            a[i * size + j] = matrix[j * order + i];
    }
    for (idx i = 0; i < order; i++) {
        const idx first = i + 1, rest = order - first;
        add_row(w + i, rest + 1, -v[i], 0, a + i * (size + 1), next + i);
        add_row(v + i, rest + 1, -w[i], 0, next + i, next + i);
        diagonal[i] = next[i];
        if (!rest)
            break;
        const double leading = next[first], others = squares(next + first + 1, rest - 1);
        const int negligible = others < 1e-290;
        beside[i] = negligible ? leading : -copysign(sqrt(leading * leading + others), leading);
        tau[i] = negligible ? 0 : (beside[i] - leading) / beside[i];
        const double factor = negligible ? 0 : 1 / (leading - beside[i]);
        for (idx j = first + 1; j < order; j++)
            matrix[i * order + j] = next[j] *= factor;
        next[most(i - 1, 0)] = next[i] = 0, next[first] = 1;

        memset(y + i, 0, (size - i) * sizeof(double));
        update_and_multiply(a, size, first, v, w, next, y);
        for (idx j = first; j < order; j++)
            w[j] = tau[i] * (y[j] + y[size + j]);
        w[i] = 0;
        add_row(next + first, rest, -tau[i] / 2 * dot(w + first, next + first, rest), 0, w + first, w + first);
        double *spare = v;
        v = next, next = spare;
    }
}

#define STRIP_VECTORS (LW_PAD / LANES)
#define ACROSS UNROLLED for (int v = 0; v < STRIP_VECTORS; v++)
#define AT_ONCE (LANES < 8 ? 1 : 2) /* reflectors in one pass: enough to hide the sums' latency */
#define EACH_REFLECTOR UNROLLED for (int r = 0; r < AT_ONCE; r++)

/* Entry i of reflector j, whose zeros and leading 1 are not stored. One that does not exist is 0. */
INLINE double entry_of(const double *reflectors, idx order, idx j, idx i)
{
    return j < 0 || i <= j ? 0 : i == j + 1 ? 1 : reflectors[j * order + i];
}

/* The product of reflectors j and `later`. */
INLINE double overlap(const double *reflectors, idx order, idx j, idx later)
{
    const double *a = reflectors + j * order + later + 1, *b = reflectors + later * (order + 1) + 1;
    return a[0] + dot(a + 1, b + 1, order - later - 2);
}

/* One row of a strip loses its part of the `steps` along some reflectors, whose entries are `own`.
 * It then joins the strip's `products` with the coming ones. */
INLINE void reflect_row(double *row, const double *own, const double *coming, idx stride,
                        vec steps[AT_ONCE][STRIP_VECTORS], vec products[AT_ONCE][STRIP_VECTORS])
{
    vec entries[STRIP_VECTORS];
    ACROSS entries[v] = load(row + v * LANES);
    EACH_REFLECTOR ACROSS entries[v] -= own[r * stride] * steps[r][v];
    ACROSS store(row + v * LANES, entries[v]);
    EACH_REFLECTOR ACROSS products[r][v] += coming[r * stride] * entries[v];
}

/* `reflect` for a contiguous strip of LW_PAD columns, which stays in the cache. Each pass applies
 * the reflectors from j on, and prepares the next. The first pass has none to apply. */
INLINE void reflect_strip(const double *reflectors, const double *tau, idx order, double *strip)
{
    vec steps[AT_ONCE][STRIP_VECTORS] = {0};
    for (idx j = -AT_ONCE; j + 1 < order; j += AT_ONCE) {
        const idx next = j + AT_ONCE, stored = j < 0 ? order : least(next + AT_ONCE + 1, order);
        vec products[AT_ONCE][STRIP_VECTORS] = {0};
        for (idx i = most(j + 1, 1); i < stored; i++) {
            double entries[2 * AT_ONCE];
            for (int r = 0; r < 2 * AT_ONCE; r++)
                entries[r] = entry_of(reflectors, order, j + r, i);
            reflect_row(strip + i * LW_PAD, entries, entries + AT_ONCE, 1, steps, products);
        }
        for (idx i = stored; i < order; i++)
            reflect_row(strip + i * LW_PAD, reflectors + j * order + i, reflectors + next * order + i,
                        order, steps, products);
        EACH_REFLECTOR {
            const int exists = next + r + 1 < order;
            UNROLLED for (int before = 0; before < r; before++) {
                const double shared = exists ? overlap(reflectors, order, next + before, next + r) : 0;
                ACROSS products[r][v] -= shared * steps[before][v];
            }
            ACROSS steps[r][v] = (exists ? tau[next + r] : 0) * products[r][v];
        }
    }
}

/* B, order x count, becomes Q'B. `count` is a multiple of LW_PAD. Needs order x LW_PAD of scratch. */
static void reflect(const double *reflectors, const double *tau, idx order, double *b, idx count,
                    double *scratch)
{
    for (idx left = 0; left < count && order > 1; left += LW_PAD) {
        const idx copied = count == LW_PAD ? 0 : order; /* a lone strip is contiguous already */
        for (idx i = 0; i < copied; i++)
            memcpy(scratch + i * LW_PAD, b + i * count + left, LW_PAD * sizeof(double));
        reflect_strip(reflectors, tau, order, copied ? scratch : b);
        for (idx i = 0; i < copied; i++)
            memcpy(b + i * count + left, scratch + i * LW_PAD, LW_PAD * sizeof(double));
    }
}
