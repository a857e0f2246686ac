/* Passes over the upper triangle of a symmetric matrix. */

#define BAND 32 /* rows mirrored together */

/* The sum over i != j of s[i, j]^2, times weight[i] weight[j] unless that is NULL. */
static double off_squares(const lw_triangle *s, const double *weight)
{
    wide sum = {0};
    double rest = 0;
    for (idx i = s->top; i < s->bottom; i++) {
        const real *row = (const real *)s->data + i * s->stride;
        idx j = i + 1;
        if (!weight) {
            sum += lane_squares(row + j, s->order - j);
            continue;
        }
        wide parts[4] = {0};
        while (j + 4 * WIDE_LANES <= s->order)
            UNROLLED for (int v = 0; v < 4; v++, j += WIDE_LANES)
                parts[v] += widen(row + j) * load_wide(weight + j) * widen(row + j);
        for (; j + WIDE_LANES <= s->order; j += WIDE_LANES)
            parts[0] += widen(row + j) * load_wide(weight + j) * widen(row + j);
        for (; j < s->order; j++)
            rest += weight[j] * row[j] * row[j] * weight[i];
        sum += ((parts[0] + parts[1]) + (parts[2] + parts[3])) * weight[i];
    }
    return 2 * (total_wide(sum) + rest);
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

/* Above the diagonal, s = (alpha s + target) scale[i] scale[j]. */
INLINE void blend_rows(real *s, idx order, idx top, idx bottom, double alpha, const lw_target *target,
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
            store_narrowed(row + j, (alpha * widen(row + j) + entry) * own * load_wide(scale + j), WIDE_LANES);
        }
        for (; j < order; j++) {
            double entry = weight * loading[j] * (pattern ? pattern[j] : 1);
            row[j] = (real)((alpha * row[j] + entry) * own * scale[j]);
        }
    }
}

/* The square of LANES at (i, j), cut to `width` columns. On the diagonal it is cut to as many rows. */
INLINE void mirror_block(real *s, idx stride, idx i, idx j, idx width, int diagonal, real alpha)
{
    real *upper = s + i * stride + j, *lower = s + j * stride + i;
    vec rows[LANES] = {0};
    UNROLLED for (int r = 0; r < LANES; r++)
        if (!diagonal || r < width)
            rows[r] = gather(upper + r * stride, 1, width) * alpha;
    if (alpha != 1)
        UNROLLED for (int r = 0; r < LANES; r++)
            if (!diagonal || r < width)
                store_first(upper + r * stride, rows[r], width);
    transpose(rows);
    UNROLLED for (int r = 0; r < LANES; r++)
        if (r < width)
            store_first(lower + r * stride, rows[r], diagonal ? r : LANES);
}

/* `mirror` for the rows from `top`, a multiple of LANES, to `bottom`. */
static void mirror_rows(real *s, idx order, idx stride, idx band, idx top, idx bottom, real alpha)
{
    for (idx i = top; i < bottom; i += LANES)
        mirror_block(s, stride, i, i, least(LANES, order - i), 1, alpha);
    for (idx j = top + LANES; j < least(order, bottom + band); j += LANES)
        for (idx i = top; i < least(bottom, j); i += LANES) {
            if (order > 256 && j + 3 * LANES < order)
                UNROLLED for (int r = 0; r < LANES; r++) {
                    PREFETCH(s + (i + r) * stride + j + 24);
                    PREFETCH(s + (j + r + 2 * LANES) * stride + i + LANES - 1);
                }
            if (j + LANES <= order)
                mirror_block(s, stride, i, j, LANES, 0, alpha);
            else
                mirror_block(s, stride, i, j, order - j, 0, alpha);
        }
}

/* Multiplies the upper triangle by `alpha` and copies it to the lower. */
static void mirror(const lw_triangle *s, double alpha)
{
    for (idx top = s->top; top < s->bottom; top += BAND)
        mirror_rows(s->data, s->order, s->stride, s->band, top, least(top + BAND, s->bottom), (real)alpha);
}

/* Blends a contiguous matrix above its diagonal, and copies each band of rows to the lower
 * triangle while it is in the cache. */
static void blend(const lw_triangle *s, double alpha, const lw_target *target, const double *scale)
{
    for (idx top = s->top; top < s->bottom; top += BAND) {
        const idx bottom = least(top + BAND, s->bottom);
        blend_rows(s->data, s->order, top, bottom, alpha, target, scale);
        mirror_rows(s->data, s->order, s->order, s->order, top, bottom, 1);
    }
}
