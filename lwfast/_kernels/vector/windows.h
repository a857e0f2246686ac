/* The matrices of overlapping windows, a piece of one row at a time for all of them, so that
 * only the output goes to memory. Sums only ever add: backwards over the rows before the core,
 * forwards over those after it. Entries (i, j) and (j, i) see the same operations in the same
 * order, so each matrix is exactly symmetric. */

#define PIECE 256

INLINE void add_outer(const double *row, idx i, idx left, idx width, const double *from, double *to)
{
    const double own = row[i];
    for (idx j = 0; j < width; j += WIDE_LANES)
        store_wide(to + j, load_wide(from + j) + own * load_wide(row + left + j));
}

/* Copies past the cache, if asked and where the processor can. */
INLINE void write_out(real *to, const real *from, idx count, int stream)
{
    idx j = 0;
#if VECTOR_BYTES == 32
    if (stream) {
        j = least(count, (idx)(-(uintptr_t)to % 32 / sizeof(real)));
        for (idx l = 0; l < j; l++)
            to[l] = from[l];
        for (; j + LANES <= count; j += LANES)
            _mm256_stream_ps((float *)(to + j), (__m256)load(from + j));
    }
#endif
    memcpy(to + j, from + j, (count - j) * sizeof(real));
}

static idx window_scratch(const lw_windows *block) { return (block->windows + 3) * PIECE; }

static void window_matrices(const lw_windows *block, idx first_row, idx last_row, void *out,
                            int stream, double *scratch)
{
    const lw_windows b = *block;
    const idx p = b.columns;
    double *after = scratch + (b.windows + 1) * PIECE;
    real *line = (real *)(after + PIECE);
    for (idx left = 0; left < p; left += PIECE)
        for (idx i = first_row; i < last_row; i++) {
            const idx width = least(PIECE, p - left);
            double *before = scratch + b.windows * PIECE;
            memset(before, 0, PIECE * sizeof(double));
            memset(after, 0, PIECE * sizeof(double));
            memcpy(before, b.core + i * p + left, width * sizeof(double));
            for (idx k = b.windows - 1, t = b.split; k >= 0; k--) {
                const double *from = before;
                before -= PIECE;
                if (t == b.start[k])
                    memcpy(before, from, PIECE * sizeof(double));
                for (; t > b.start[k]; from = before)
                    add_outer(b.rows + --t * b.stride, i, left, width, from, before);
            }
            for (idx k = 0, t = b.split; k < b.windows; k++, before += PIECE) {
                for (; t < b.stop[k]; t++)
                    add_outer(b.rows + t * b.stride, i, left, width, after, after);
                const double *mean = b.mean + k * b.stride, own = mean[i], keep = b.keep[k];
                for (idx j = 0; j < width; j += WIDE_LANES) {
                    wide sum = load_wide(before + j) + load_wide(after + j);
                    narrow entry = CONVERT((sum - own * load_wide(mean + left + j)) * keep, narrow);
                    memcpy(line + j, &entry, sizeof entry);
                }
                if (left <= i && i < left + width)
                    line[i - left] += (real)b.ridge[k];
                write_out((real *)out + (k * p + i) * p + left, line, width, stream);
            }
        }
#if VECTOR_BYTES == 32
    _mm_sfence();
#endif
}
