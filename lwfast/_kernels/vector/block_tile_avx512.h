/* block_tile.h for 32 wide registers, and about a quarter faster with them. Each team of consecutive
 * windows gets the sum over the rows that it shares, and each window adds its few others in
 * registers. Nothing is streamed: on a Xeon, prefetched ordinary stores are the faster kind. */

#define TEAM 4
#define HEIGHT 4  /* rows of a tile */
#define PIECE 512 /* columns of a tile */
#define PIECE_STEP 32 /* and what their number is rounded to */
#define TILE_STRIDE (HEIGHT * PIECE + 8)
#define PATCH 4 /* vectors of each row that are in registers at a time */

#define EACH(r, v) \
    UNROLLED for (int r = 0; r < HEIGHT; r++) UNROLLED for (int v = 0; v < vectors; v++)
/* Scratch holds the sum over the rows after the core, and then each team's sum, TILE_STRIDE apart.
 * Each has the tile's patches one after another. */
#define KEPT(sums, r, v) ((sums) + (j - at->left) * HEIGHT + ((r) * vectors + (v)) * WIDE_LANES)

typedef wide patch[HEIGHT][PATCH];

INLINE idx tile_height(idx piece) { return HEIGHT; }

INLINE void add_outer(patch sums, int vectors, const double *z, idx i, idx j, double sign)
{
    wide row[PATCH];
    UNROLLED for (int v = 0; v < vectors; v++) row[v] = load_wide(z + j + v * WIDE_LANES);
    EACH(r, v) sums[r][v] += sign * z[i + r] * row[v];
}

INLINE void add_outers(patch sums, int vectors, const lw_block *b, idx i, idx j, idx first, idx last)
{
    for (idx t = first; t < last; t++)
        add_outer(sums, vectors, b->z + t * b->columns, i, j, 1);
}

INLINE idx last_of_team(const lw_block *b, idx k) { return least(k / TEAM * TEAM + TEAM, b->windows) - 1; }

/* For each team, the core plus the rows before it that the whole team holds. */
INLINE void sum_backwards(const lw_windows *w, const tile *at, idx j, int vectors, double *after)
{
    const lw_block *b = &w->block;
    const idx p = b->columns;
    patch sums;
    EACH(r, v) {
        const double *from = w->core + least(at->top + r, p - 1) * p + j + v * WIDE_LANES;
        double lanes[WIDE_LANES] = {0};
        if (vectors == 1)
            memcpy(lanes, from, least(WIDE_LANES, p - j) * sizeof(double));
        sums[r][v] = load_wide(vectors == 1 ? lanes : from);
        store_wide(KEPT(after, r, v), (wide){0});
    }
    for (idx team = (b->windows - 1) / TEAM; team >= 0; team--) {
        add_outers(sums, vectors, b, at->top, j, b->start[last_of_team(b, team * TEAM)],
                   b->start[last_of_team(b, team * TEAM + TEAM)]);
        EACH(r, v) store_wide(KEPT(after + (team + 1) * TILE_STRIDE, r, v), sums[r][v]);
    }
}

/* Window k's patch at column j, without its ridge. A team's first window completes its sum. */
INLINE void finish_patch(const lw_windows *w, const tile *at, idx k, idx j, int vectors, int loaded,
                         double *after)
{
    const lw_block *b = &w->block;
    const idx p = b->columns, first = k / TEAM * TEAM, i = at->top;
    real *to = w->out[k], *next = w->out[least(k + 1, b->windows - 1)];
    const idx height = at->bottom - i, width = at->right - j;
    const double alpha = w->alpha[k];
    double *team = after + (k / TEAM + 1) * TILE_STRIDE;
    patch sums;
    EACH(r, v) sums[r][v] = load_wide(KEPT(k == first ? after : team, r, v));
    if (k == first) {
        add_outers(sums, vectors, b, i, j, b->stop[most(k - TEAM, 0)], b->stop[k]);
        EACH(r, v) {
            store_wide(KEPT(after, r, v), sums[r][v]);
            store_wide(KEPT(team, r, v), sums[r][v] += load_wide(KEPT(team, r, v)));
        }
    }
    add_outers(sums, vectors, b, i, j, b->start[k], b->start[last_of_team(b, k)]);
    add_outers(sums, vectors, b, i, j, b->stop[first], b->stop[k]);
    add_outer(sums, vectors, w->mean + k * p, i, j, -1);
    EACH(r, v) sums[r][v] = rounded(sums[r][v] * alpha);
    if (loaded)
        add_outer(sums, vectors, w->loading + k * p, i, j, w->sign[k]);
    EACH(r, v) if (r < height) {
        const idx place = (i + r) * p + j + v * WIDE_LANES;
        PREFETCH_FAR(next + place);
        store_narrowed(to + place, sums[r][v], vectors == 1 ? width : WIDE_LANES);
    }
}

INLINE void window_tile(const lw_windows *w, const tile *at, int loaded, double *scratch)
{
    const idx p = w->block.columns, left = at->left, right = at->right;
    const idx patches_end = right - (right - left) % (PATCH * WIDE_LANES);
    for (idx j = left; j < patches_end; j += PATCH * WIDE_LANES)
        sum_backwards(w, at, j, PATCH, scratch);
    for (idx j = patches_end; j < right; j += WIDE_LANES)
        sum_backwards(w, at, j, 1, scratch);

    for (idx k = 0; k < w->block.windows; k++) {
        for (idx j = left; j < patches_end; j += PATCH * WIDE_LANES)
            finish_patch(w, at, k, j, PATCH, loaded, scratch);
        for (idx j = patches_end; j < right; j += WIDE_LANES)
            finish_patch(w, at, k, j, 1, loaded, scratch);
        for (idx i = most(at->top, left); i < least(at->bottom, right); i++)
            ((real *)w->out[k])[i * (p + 1)] += (real)w->ridge[k * p + i];
    }
}

static idx window_scratch(idx windows) { return ((windows + TEAM - 1) / TEAM + 1) * TILE_STRIDE; }
