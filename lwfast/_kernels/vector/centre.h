/* The two passes over the data: find the mean, then subtract it. */

#define SURVEY_ROWS 12 /* rows summed in `real` before the sum moves to double */
#define CENTRE_ROWS 4
#define CENTRE_COLUMNS 512 /* likewise for a row's squared norm */

INLINE void survey_strip(const real *x, idx rows, idx row_stride, idx column_stride, idx count,
                         vec anchor, const real *weight, double *sums, wide *squares)
{
    vec sum = {0}, square = {0};
    UNROLLED for (idx t = 0; t < rows; t++) {
        if (column_stride == 1) /* the next rows, in case they are still in memory */
            PREFETCH((uintptr_t)x + (t + rows) * row_stride * sizeof(real));
        vec offset = gather(x + t * row_stride, column_stride, count) - anchor;
        vec weighted = offset * weight[t];
        sum += weighted;
        square += weighted * offset;
    }
    real lanes[LANES];
    store(lanes, sum);
    for (int l = 0; l < LANES; l += WIDE_LANES)
        store_wide(sums + l, load_wide(sums + l) + widen(lanes + l));
    *squares += fold(square, 0);
}

INLINE void survey_rows(const lw_matrix *x, idx column_stride, const lw_centring *how, idx first,
                        idx rows, double *sums, wide *squares)
{
    const real *data = (const real *)x->data + first * x->row_stride, *anchor = how->high;
    const idx columns = x->columns, row_stride = x->row_stride;
    real weight[SURVEY_ROWS];
    for (idx t = 0; t < rows; t++) {
        double sqrt_weight = how->sqrt_weight[(first + t) * how->weight_stride];
        weight[t] = (real)(sqrt_weight * sqrt_weight);
    }
    idx j = 0;
    for (; j + LANES <= columns; j += LANES)
        survey_strip(data + j * column_stride, rows, row_stride, column_stride, LANES,
                     load(anchor + j), weight, sums + j, squares);
    if (j < columns)
        survey_strip(data + j * column_stride, rows, row_stride, column_stride, columns - j,
                     load(anchor + j), weight, sums + j, squares);
}

/* Adds sqrt_weight^2 (x - high) to the padded column sums; returns the sum of sqrt_weight^2 (x - high)^2. */
static double survey(const lw_matrix *x, const lw_centring *how, double *sums)
{
    wide squares = {0};
    idx t = 0;
    for (; t + SURVEY_ROWS <= x->rows; t += SURVEY_ROWS) {
        if (x->column_stride == 1)
            survey_rows(x, 1, how, t, SURVEY_ROWS, sums, &squares);
        else
            survey_rows(x, x->column_stride, how, t, SURVEY_ROWS, sums, &squares);
    }
    for (; t < x->rows; t++)
        survey_rows(x, x->column_stride, how, t, 1, sums, &squares);
    return total_wide(squares);
}

INLINE void centre_strip(const real *x, int rows, idx from_stride, idx column_stride, idx count,
                         const lw_centring *how, idx j, const real *sqrt_weight, real *to, idx to_stride,
                         idx stored, vec *norm)
{
    vec high = load((const real *)how->high + j), low = load((const real *)how->low + j);
    vec factor = load((const real *)how->factor + j);
    UNROLLED for (int t = 0; t < rows; t++) {
        vec y = ((gather(x + t * from_stride, column_stride, count) - high) - low) * sqrt_weight[t] * factor;
        norm[t] += y * y;
        store_first(to + t * to_stride, y, stored);
    }
}

INLINE void centre_rows(const lw_matrix *x, idx column_stride, const lw_centring *centring,
                        idx first, int rows, real *to, idx row_stride, idx strip, int padded,
                        double *norm_sums)
{
    const lw_centring how = *centring;
    const real *data = (const real *)x->data + first * x->row_stride;
    const idx columns = x->columns, from_stride = x->row_stride;
    real sqrt_weight[CENTRE_ROWS];
    double norms[CENTRE_ROWS] = {0};
    UNROLLED for (int t = 0; t < rows; t++) sqrt_weight[t] = (real)how.sqrt_weight[(first + t) * how.weight_stride];
    to += first * row_stride;
    for (idx j = 0; j < columns;) {
        const idx end = least(columns, j + CENTRE_COLUMNS);
        vec norm[CENTRE_ROWS] = {0};
        for (; j + LANES <= end; j += LANES, to += strip)
            centre_strip(data + j * column_stride, rows, from_stride, column_stride, LANES, &how,
                         j, sqrt_weight, to, row_stride, LANES, norm);
        if (j < end)
            centre_strip(data + j * column_stride, rows, from_stride, column_stride, end - j, &how,
                         j, sqrt_weight, to, row_stride, padded ? LANES : end - j, norm);
        j = end;
        UNROLLED for (int t = 0; t < rows; t++) norms[t] += total_wide(fold(norm[t], 0));
    }
    double second = 0, fourth = 0;
    UNROLLED for (int t = 0; t < rows; t++) {
        second += norms[t];
        fourth += norms[t] * norms[t];
    }
    norm_sums[0] += second;
    norm_sums[1] += fourth;
}

/* Writes the centred rows, row-major (strip = LANES) or packed (row_stride = LANES, padded),
 * and adds the second and fourth powers of their norms to norm_sums. */
static void centre(const lw_matrix *x, const lw_centring *how, void *to, idx row_stride, idx strip,
                   int padded, double *norm_sums)
{
    idx t = 0;
    for (; t + CENTRE_ROWS <= x->rows; t += CENTRE_ROWS) {
        if (x->column_stride == 1 && padded)
            centre_rows(x, 1, how, t, CENTRE_ROWS, to, LANES, strip, 1, norm_sums);
        else if (x->column_stride == 1)
            centre_rows(x, 1, how, t, CENTRE_ROWS, to, row_stride, strip, 0, norm_sums);
        else
            centre_rows(x, x->column_stride, how, t, CENTRE_ROWS, to, row_stride, strip, padded,
                        norm_sums);
    }
    for (; t < x->rows; t++)
        centre_rows(x, x->column_stride, how, t, 1, to, row_stride, strip, padded, norm_sums);
}
