/* Passes over the upper triangle of a symmetric matrix. */

#define BAND 32 /* rows mirrored together */

/* The sum of s[i, j]^2 over i != j. */
static double off_squares(const void *matrix, idx order)
{
    wide sum = {0};
    for (idx i = 0; i < order - 1; i++)
        sum += lane_squares((const real *)matrix + i * (order + 1) + 1, order - 1 - i);
    return 2 * total_wide(sum);
}

/* With P the target, the sums over i != j of s P, P^2 and (s - P)^2. */
static void off_compare(const void *matrix, idx order, const lw_target *target, double *results)
{
    const double *loading = target->loading;
    results[0] = results[1] = results[2] = 0;
    for (idx i = 0; i < order - 1; i++) {
        const real *row = (const real *)matrix + i * order;
        const double *pattern = target->pattern ? target->pattern + i * order : NULL;
        const double weight = target->weight * loading[i];
        wide inner = {0}, norm = {0}, distance = {0};
        idx j = i + 1;
        for (; j + WIDE_LANES <= order; j += WIDE_LANES) {
            wide s = widen(row + j), entry = weight * load_wide(loading + j);
            if (pattern) {
                entry *= load_wide(pattern + j);
                PREFETCH(pattern + j + order);
            }
            PREFETCH(row + j + order);
            inner += s * entry;
            norm += entry * entry;
            distance += (s - entry) * (s - entry);
        }
        double sums[3] = {total_wide(inner), total_wide(norm), total_wide(distance)};
        for (; j < order; j++) {
            double s = row[j], entry = weight * loading[j] * (pattern ? pattern[j] : 1);
            sums[0] += s * entry;
            sums[1] += entry * entry;
            sums[2] += (s - entry) * (s - entry);
        }
        for (int k = 0; k < 3; k++)
            results[k] += 2 * sums[k];
    }
}

/* Above the diagonal, s = (keep s + target) scale[i] scale[j]. */
INLINE void blend_rows(real *s, idx order, idx top, idx bottom, double keep, const lw_target *target,
                       const double *scale)
{
    const double *loading = target->loading;
    for (idx i = top; i < bottom; i++) {
        real *row = s + i * order;
        const double weight = target->weight * loading[i], own = scale[i];
        const double *pattern = target->pattern ? target->pattern + i * order : NULL;
        idx j = i + 1;
        for (; j + WIDE_LANES <= order; j += WIDE_LANES) {
            wide entry = weight * load_wide(loading + j);
            if (pattern) {
                entry *= load_wide(pattern + j);
                PREFETCH(pattern + j + order);
            }
            PREFETCH(row + j + order);
            store_narrowed(row + j, (keep * widen(row + j) + entry) * own * load_wide(scale + j), WIDE_LANES);
        }
        for (; j < order; j++) {
            double entry = weight * loading[j] * (pattern ? pattern[j] : 1);
            row[j] = (real)((keep * row[j] + entry) * own * scale[j]);
        }
    }
}

/* The square of LANES at (i, j), cut to `width` columns. On the diagonal it is cut to as many rows. */
INLINE void mirror_block(real *s, idx stride, idx i, idx j, idx width, int diagonal, real keep)
{
    real *upper = s + i * stride + j, *lower = s + j * stride + i;
    vec rows[LANES] = {0};
    UNROLLED for (int r = 0; r < LANES; r++)
        if (!diagonal || r < width)
            rows[r] = gather(upper + r * stride, 1, width) * keep;
    if (keep != 1)
        UNROLLED for (int r = 0; r < LANES; r++)
            if (!diagonal || r < width)
                store_first(upper + r * stride, rows[r], width);
    transpose(rows);
    UNROLLED for (int r = 0; r < LANES; r++)
        if (r < width)
            store_first(lower + r * stride, rows[r], diagonal ? r : LANES);
}

/* `mirror` for the rows from `top`, a multiple of LANES, to `bottom`. */
static void mirror_rows(real *s, idx order, idx stride, idx band, idx top, idx bottom, real keep)
{
    for (idx i = top; i < bottom; i += LANES)
        mirror_block(s, stride, i, i, least(LANES, order - i), 1, keep);
    for (idx j = top + LANES; j < least(order, bottom + band); j += LANES)
        for (idx i = top; i < least(bottom, j); i += LANES) {
            if (order > 256 && j + 3 * LANES < order)
                UNROLLED for (int r = 0; r < LANES; r++) {
                    PREFETCH(s + (i + r) * stride + j + 24);
                    PREFETCH(s + (j + r + 2 * LANES) * stride + i + LANES - 1);
                }
            if (j + LANES <= order)
                mirror_block(s, stride, i, j, LANES, 0, keep);
            else
                mirror_block(s, stride, i, j, order - j, 0, keep);
        }
}

/* Multiplies the upper triangle by `keep` and copies it to the lower, at least where j - i < band. */
static void mirror(void *s, idx order, idx stride, idx band, double keep)
{
    for (idx top = 0; top < order; top += BAND)
        mirror_rows(s, order, stride, band, top, least(top + BAND, order), (real)keep);
}

/* Blends the upper triangle, and copies each band to the lower while it is in the cache. */
static void blend(void *s, idx order, double keep, const lw_target *target, const double *scale)
{
    for (idx top = 0; top < order; top += BAND) {
        blend_rows(s, order, top, least(top + BAND, order), keep, target, scale);
        mirror_rows(s, order, order, order, top, least(top + BAND, order), 1);
    }
}
