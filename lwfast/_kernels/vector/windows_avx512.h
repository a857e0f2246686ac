/* windows.h for 32 wide registers, and about a quarter faster with them. Each team of consecutive
 * windows gets the sum over the rows that it shares, and each window adds its few others in
 * registers. Nothing is streamed: on a Xeon, prefetched ordinary stores are the faster kind. */

#define TEAM 4
#define HEIGHT 4  /* rows of a tile */
#define PIECE 512 /* columns of a tile */
#define TILE_STRIDE (HEIGHT * PIECE + 8)
#define PATCH 4 /* vectors of each row that are in registers at a time */

#define EACH(r, v) \
    UNROLLED for (int r = 0; r < HEIGHT; r++) UNROLLED for (int v = 0; v < vectors; v++)
/* Scratch holds a tile's patches one after another. */
#define KEPT(sums, r, v) ((sums) + (j - at->left) * HEIGHT + ((r) * vectors + (v)) * WIDE_LANES)

typedef wide patch[HEIGHT][PATCH];

typedef struct {
    idx top, bottom, left, right;
    double *after, *teams; /* sums over rows after the core; each team's, TILE_STRIDE apart */
} tile;

INLINE void add_outer(patch sums, int vectors, const double *z, idx i, idx j, int negated)
{
    wide row[PATCH];
    UNROLLED for (int v = 0; v < vectors; v++) row[v] = load_wide(z + j + v * WIDE_LANES);
    EACH(r, v) sums[r][v] += (negated ? -z[i + r] : z[i + r]) * row[v];
}

INLINE void add_outers(patch sums, int vectors, const lw_windows *b, idx i, idx j, idx first, idx last)
{
    for (idx t = first; t < last; t++)
        add_outer(sums, vectors, b->rows + t * b->columns, i, j, 0);
}

INLINE idx last_of_team(const lw_windows *b, idx k) { return least(k / TEAM * TEAM + TEAM, b->windows) - 1; }

/* For each team, the core plus the rows before it that the whole team holds. */
INLINE void sum_backwards(const lw_windows *b, const tile *at, idx j, int vectors)
{
    const idx p = b->columns;
    patch sums;
    EACH(r, v) {
        const double *from = b->core + least(at->top + r, p - 1) * p + j + v * WIDE_LANES;
        double lanes[WIDE_LANES] = {0};
        if (vectors == 1)
            memcpy(lanes, from, least(WIDE_LANES, p - j) * sizeof(double));
        sums[r][v] = load_wide(vectors == 1 ? lanes : from);
        store_wide(KEPT(at->after, r, v), (wide){0});
    }
    for (idx team = (b->windows - 1) / TEAM; team >= 0; team--) {
        add_outers(sums, vectors, b, at->top, j, b->start[last_of_team(b, team * TEAM)],
                   b->start[last_of_team(b, team * TEAM + TEAM)]);
        EACH(r, v) store_wide(KEPT(at->teams + team * TILE_STRIDE, r, v), sums[r][v]);
    }
}

/* Window k's patch at column j, without its ridge. A team's first window completes its sum. */
INLINE void finish_patch(const lw_windows *b, const tile *at, idx k, idx j, int vectors, real *to)
{
    const idx p = b->columns, first = k / TEAM * TEAM, i = at->top;
    const idx ahead = k + 1 < b->windows ? p * p : 0;
    const idx height = at->bottom - i, width = at->right - j;
    const double keep = b->keep[k];
    double *team = at->teams + k / TEAM * TILE_STRIDE;
    patch sums;
    EACH(r, v) sums[r][v] = load_wide(KEPT(k == first ? at->after : team, r, v));
    if (k == first) {
        add_outers(sums, vectors, b, i, j, b->stop[most(k - TEAM, 0)], b->stop[k]);
        EACH(r, v) {
            store_wide(KEPT(at->after, r, v), sums[r][v]);
            store_wide(KEPT(team, r, v), sums[r][v] += load_wide(KEPT(team, r, v)));
        }
    }
    add_outers(sums, vectors, b, i, j, b->start[k], b->start[last_of_team(b, k)]);
    add_outers(sums, vectors, b, i, j, b->stop[first], b->stop[k]);
    add_outer(sums, vectors, b->mean + k * p, i, j, 1);
    EACH(r, v) if (r < height) {
        real *entries = to + (i + r) * p + j + v * WIDE_LANES;
        PREFETCH_FAR(entries + ahead);
        store_narrowed(entries, sums[r][v] * keep, vectors == 1 ? width : WIDE_LANES);
    }
}

INLINE void window_tile(const lw_windows *b, const tile *at, real *out)
{
    const idx p = b->columns, left = at->left, right = at->right;
    const idx patches_end = right - (right - left) % (PATCH * WIDE_LANES);
    for (idx j = left; j < patches_end; j += PATCH * WIDE_LANES)
        sum_backwards(b, at, j, PATCH);
    for (idx j = patches_end; j < right; j += WIDE_LANES)
        sum_backwards(b, at, j, 1);

    for (idx k = 0; k < b->windows; k++, out += p * p) {
        for (idx j = left; j < patches_end; j += PATCH * WIDE_LANES)
            finish_patch(b, at, k, j, PATCH, out);
        for (idx j = patches_end; j < right; j += WIDE_LANES)
            finish_patch(b, at, k, j, 1, out);
        for (idx i = most(at->top, left); i < least(at->bottom, right); i++)
            out[i * (p + 1)] += (real)b->ridge[k];
    }
}

static idx window_scratch(idx windows) { return ((windows + TEAM - 1) / TEAM + 1) * TILE_STRIDE; }

static void window_matrices(const lw_windows *block, idx first_row, idx last_row, void *out,
                            double *scratch)
{
    const lw_windows b = *block;
    const idx p = b.columns, pieces = (p + PIECE - 1) / PIECE;
    const idx piece = (p + 32 * pieces - 1) / (32 * pieces) * 32;
    for (idx left = 0; left < p; left += piece)
        for (idx top = first_row; top < last_row; top += HEIGHT) {
            const tile at = {top, least(top + HEIGHT, last_row),
                             b.upper ? most(left, top / 8 * 8) : left, least(left + piece, p),
                             scratch, scratch + TILE_STRIDE};
            if (at.left < at.right)
                window_tile(&b, &at, out);
        }
}
