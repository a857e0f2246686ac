/* The matrices of overlapping windows, one small tile at a time for all of them, so that only
 * the output goes to memory. Sums only ever add: backwards over the rows before the core, forwards
 * over those after it. Entries (i, j) and (j, i) see the same operations in the same order, so
 * each matrix is exactly symmetric. */

#define PIECE 256      /* columns of a tile */
#define TILE 512       /* entries of a tile */
#define TILE_STRIDE (TILE + 24)
#define CACHE_LINE 64

typedef struct {
    idx top, left, height, width, span; /* span is the width in whole vectors */
} tile;

/* to = from + the tile of z z' for rows `first` to `last` of z. */
INLINE void add_outers(const lw_windows *b, const tile *at, idx first, idx last, const double *from,
                       double *to)
{
    const idx stride = b->columns, span = at->span;
    for (idx i = at->top; i < at->top + at->height; i++, from += span, to += span) {
        const double *own = b->rows + i, *others = b->rows + at->left;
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

/* Streaming writes whole cache lines past the cache. Any other line must be fetched, which is
 * asked for `ahead` entries early. */
INLINE void write_out(real *to, const real *from, idx count, int stream, idx ahead)
{
    idx j = 0;
#if VECTOR_BYTES >= 32
    if (stream) {
        const idx line = CACHE_LINE / sizeof(real), half = line / 2;
        PREFETCH(to + ahead);
        PREFETCH(to + ahead + count - 1);
        for (idx head = least(count, -(uintptr_t)to % CACHE_LINE / sizeof(real)); j < head; j++)
            to[j] = from[j];
        for (; j + line <= count; j += line)
            UNROLLED for (idx l = j; l < j + line; l += half)
                _mm256_stream_ps((float *)(to + l), _mm256_loadu_ps((const float *)(from + l)));
    }
#endif
    for (; j + LANES <= count; j += LANES) {
        PREFETCH(to + ahead + j);
        store(to + j, load(from + j));
    }
    store_first(to + j, gather(from + j, 1, count - j), count - j);
}

INLINE void window_tile(const lw_windows *b, const tile *at, real *out, double *scratch)
{
    const idx p = b->columns, width = at->width, span = at->span, count = b->windows;
    double *before = scratch + count * TILE_STRIDE, *after = before + TILE_STRIDE;
    double *zeros = after + TILE_STRIDE;
    real *lines = (real *)(zeros + TILE_STRIDE);

    memset(after, 0, at->height * span * sizeof(double));
    for (idx r = 0; r < at->height; r++) {
        store_wide(before + (r + 1) * span - WIDE_LANES, (wide){0});
        memcpy(before + r * span, b->core + (at->top + r) * p + at->left, width * sizeof(double));
    }
    for (idx k = count - 1; k >= 0; k--, before -= TILE_STRIDE)
        add_outers(b, at, b->start[k], b->start[least(k + 1, count - 1)], before, before - TILE_STRIDE);

    for (idx k = 0; k < count; k++, before += TILE_STRIDE) {
        /* The window's newest row is added on the way to the result. */
        const idx first = b->stop[most(k - 1, 0)], newest = b->stop[k] - 1;
        const double *row = b->rows + newest * p, *mean = b->mean + k * p, keep = b->keep[k];
        const double *others = newest < first ? zeros : row + at->left, *means = mean + at->left;
        real *to = out + (k * p + at->top) * p + at->left;
        if (first < newest)
            add_outers(b, at, first, newest, after, after);
        for (idx r = 0; r < at->height; r++) {
            const idx i = at->top + r;
            const double own = newest < first ? 0 : row[i], own_mean = mean[i];
            const double *earlier = before + r * span;
            double *later = after + r * span;
            real *line = lines + r * width;
            FOURFOLD for (idx j = 0; j < span; j += WIDE_LANES) {
                wide sum = load_wide(later + j) + own * load_wide(others + j);
                store_wide(later + j, sum);
                sum += load_wide(earlier + j);
                store_narrowed(line + j, (sum - own_mean * load_wide(means + j)) * keep, WIDE_LANES);
            }
            if (at->left <= i && i < at->left + width)
                line[i - at->left] += (real)b->ridge[k];
        }
        const idx runs = width == p ? 1 : at->height, run = at->height / runs * width;
        for (idx r = 0; r < runs; r++)
            write_out(to + r * p, lines + r * width, run, b->stream, k + 2 < count ? 2 * p * p : 0);
    }
}

static idx window_scratch(idx windows) { return (windows + 4) * TILE_STRIDE; }

static void window_matrices(const lw_windows *block, idx first_row, idx last_row, void *out,
                            double *scratch)
{
    const lw_windows b = *block;
    const idx p = b.columns, pieces = (p + PIECE - 1) / PIECE;
    const idx piece = least(p, (p + 8 * pieces - 1) / (8 * pieces) * 8);
    const idx height = TILE / ((piece + 7) / 8 * 8);
    memset(scratch + (b.windows + 2) * TILE_STRIDE, 0, PIECE * sizeof(double));
    for (idx left = 0; left < p; left += piece)
        for (idx top = first_row; top < last_row; top += height) {
            tile at = {top, b.upper ? most(left, top / 8 * 8) : left, least(height, last_row - top)};
            at.width = least(left + piece, p) - at.left;
            at.span = (at.width + WIDE_LANES - 1) / WIDE_LANES * WIDE_LANES;
            if (at.width > 0)
                window_tile(&b, &at, out, scratch);
        }
#if VECTOR_BYTES >= 32
    _mm_sfence();
#endif
}
