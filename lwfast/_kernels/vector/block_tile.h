/* One tile of block_matrices.h, for 16 vector registers. */

#define PIECE 256      /* columns of a tile */
#define PIECE_STEP 8   /* and what their number is rounded to */
#define TILE 512       /* entries of a tile */
#define TILE_STRIDE (TILE + 24)
#define CACHE_LINE 64

INLINE idx tile_height(idx piece) { return TILE / ((piece + 7) / 8 * 8); }
INLINE idx tile_span(const tile *at) { return (at->right - at->left + WIDE_LANES - 1) / WIDE_LANES * WIDE_LANES; }

/* to = from + the tile of z z' for rows `first` to `last` of z. */
INLINE void add_outers(const lw_block *b, const tile *at, idx first, idx last, const double *from,
                       double *to)
{
    const idx stride = b->columns, span = tile_span(at);
    for (idx i = at->top; i < at->bottom; i++, from += span, to += span) {
        const double *own = b->z + i, *others = b->z + at->left;
        idx j = 0;
        if (last - first == 1) {
            const double factor = own[first * stride], *row = others + first * stride;
            FOURFOLD for (; j < span; j += WIDE_LANES)
                store_wide(to + j, load_wide(from + j) + factor * load_wide(row + j));
        }
        for (; j + 8 * WIDE_LANES <= span; j += 8 * WIDE_LANES) {
            wide sums[8];
            UNROLLED for (int v = 0; v < 8; v++) sums[v] = load_wide(from + j + v * WIDE_LANES);
            for (idx t = first * stride; t < last * stride; t += stride)
                UNROLLED for (int v = 0; v < 8; v++)
                    sums[v] += own[t] * load_wide(others + t + j + v * WIDE_LANES);
            UNROLLED for (int v = 0; v < 8; v++) store_wide(to + j + v * WIDE_LANES, sums[v]);
        }
        for (; j < span; j += WIDE_LANES) {
            wide sum = load_wide(from + j);
            for (idx t = first * stride; t < last * stride; t += stride)
                sum += own[t] * load_wide(others + t + j);
            store_wide(to + j, sum);
        }
    }
}

/* Streaming writes whole cache lines past the cache. Any other line must be fetched, so the
 * same lines of a later window, at `next`, are asked for now. */
INLINE void write_out(real *to, const real *from, idx count, int stream, const real *next)
{
    idx j = 0;
#if VECTOR_BYTES >= 32
    if (stream) {
        const idx line = CACHE_LINE / sizeof(real), half = line / 2;
        PREFETCH(next);
        PREFETCH(next + count - 1);
        for (idx head = least(count, -(uintptr_t)to % CACHE_LINE / sizeof(real)); j < head; j++)
            to[j] = from[j];
        for (; j + line <= count; j += line)
            UNROLLED for (idx l = j; l < j + line; l += half)
                _mm256_stream_ps((float *)(to + l), _mm256_loadu_ps((const float *)(from + l)));
    }
#endif
    for (; j + LANES <= count; j += LANES) {
        PREFETCH(next + j);
        store(to + j, load(from + j));
    }
    store_first(to + j, gather(from + j, 1, count - j), count - j);
}

INLINE void window_tile(const lw_windows *w, const tile *at, int loaded, double *scratch)
{
    const lw_block *b = &w->block;
    const idx p = b->columns, count = b->windows;
    const idx height = at->bottom - at->top, width = at->right - at->left, span = tile_span(at);
    double *before = scratch + count * TILE_STRIDE, *after = before + TILE_STRIDE;
    real *lines = (real *)(after + TILE_STRIDE);
    static const double zeros[PIECE];

    memset(after, 0, height * span * sizeof(double));
    for (idx r = 0; r < height; r++) {
        store_wide(before + (r + 1) * span - WIDE_LANES, (wide){0});
        memcpy(before + r * span, w->core + (at->top + r) * p + at->left, width * sizeof(double));
    }
    for (idx k = count - 1; k >= 0; k--, before -= TILE_STRIDE)
        add_outers(b, at, b->start[k], b->start[least(k + 1, count - 1)], before, before - TILE_STRIDE);

    for (idx k = 0; k < count; k++, before += TILE_STRIDE) {
        /* The window's newest row is added on the way to the result. */
        const idx first = b->stop[most(k - 1, 0)], newest = b->stop[k] - 1;
        const double *row = b->z + newest * p, *mean = w->mean + k * p, alpha = w->alpha[k];
        const double *others = newest < first ? zeros : row + at->left, *means = mean + at->left;
        const double *loadings = loaded ? w->loading + k * p + at->left : zeros;
        const idx corner = at->top * p + at->left;
        if (first < newest)
            add_outers(b, at, first, newest, after, after);
        for (idx r = 0; r < height; r++) {
            const idx i = at->top + r;
            const double own = newest < first ? 0 : row[i], own_mean = mean[i];
            const double own_loading = loaded ? w->sign[k] * w->loading[k * p + i] : 0;
            const double *earlier = before + r * span;
            double *later = after + r * span;
            real *line = lines + r * width;
            FOURFOLD for (idx j = 0; j < span; j += WIDE_LANES) {
                wide sum = load_wide(later + j) + own * load_wide(others + j);
                store_wide(later + j, sum);
                sum += load_wide(earlier + j);
                sum = (sum - own_mean * load_wide(means + j)) * alpha;
                if (loaded)
                    sum = rounded(sum) + own_loading * load_wide(loadings + j);
                store_narrowed(line + j, sum, WIDE_LANES);
            }
            if (at->left <= i && i < at->right)
                line[i - at->left] += (real)w->ridge[k * p + i];
        }
        const idx runs = width == p ? 1 : height, run = height / runs * width;
        real *to = (real *)w->out[k] + corner, *next = (real *)w->out[least(k + 2, count - 1)] + corner;
        for (idx r = 0; r < runs; r++)
            write_out(to + r * p, lines + r * width, run, w->stream, next + r * p);
    }
}

static idx window_scratch(idx windows) { return (windows + 3) * TILE_STRIDE; }
