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

INLINE void mirror_entry(real *s, idx stride, idx i, idx j, real keep)
{
    s[j * stride + i] = s[i * stride + j] *= keep;
}

/* `mirror` for the rows from `top`, a multiple of LANES, to `bottom`. */
static void mirror_rows(real *s, idx order, idx stride, idx top, idx bottom, real keep)
{
    const idx whole = order - order % LANES;
    for (idx j = top + LANES; j < whole; j += LANES)
        for (idx i = top; i < least(bottom, j); i += LANES) {
            real *upper = s + i * stride + j, *lower = s + j * stride + i;
            vec rows[LANES];
            if (order > 256 && j + 3 * LANES < order)
                UNROLLED for (int r = 0; r < LANES; r++) {
                    PREFETCH(upper + r * stride + 24);
                    PREFETCH(lower + (r + 2 * LANES) * stride + LANES - 1);
                }
            UNROLLED for (int r = 0; r < LANES; r++) rows[r] = load(upper + r * stride) * keep;
            if (keep != 1)
                UNROLLED for (int r = 0; r < LANES; r++) store(upper + r * stride, rows[r]);
            transpose(rows);
            UNROLLED for (int r = 0; r < LANES; r++) store(lower + r * stride, rows[r]);
        }
    for (idx i = top; i < least(bottom, whole); i += LANES)
        UNROLLED for (int r = 0; r < LANES; r++)
            UNROLLED for (int l = r; l < LANES; l++) mirror_entry(s, stride, i + r, i + l, keep);
    for (idx j = whole; j < order; j++)
        for (idx i = top; i < least(bottom, j + 1); i++)
            mirror_entry(s, stride, i, j, keep);
}

/* Multiplies the upper triangle by `keep` and copies it to the lower. */
static void mirror(void *s, idx order, idx stride, double keep)
{
    for (idx top = 0; top < order; top += BAND)
        mirror_rows(s, order, stride, top, least(top + BAND, order), (real)keep);
}

/* Blends the upper triangle, and copies each band to the lower while it is in the cache. */
static void blend(void *s, idx order, double keep, const lw_target *target, const double *scale)
{
    for (idx top = 0; top < order; top += BAND) {
        blend_rows(s, order, top, least(top + BAND, order), keep, target, scale);
        mirror_rows(s, order, order, top, least(top + BAND, order), 1);
    }
}
