/* Each window's central sums, column by column: see `lw_columns`. Sums of powers of z slide as in
 * slide.pxd, and the binomial theorem then moves them to the window's own mean. Below, r stands
 * for sqrt_weight and g for the market, and a name such as RZZG is the sum of that product. */

enum { RZ, ZG, RRRZ, RRZZ, RZZZ, ZZZZ, RRZG, RZZG, ZZZG, RZGG, ZZGG, COLUMN_SUMS };
enum { RR, RG, RRRR, RRRG, RRGG, ROW_SUMS };

INLINE void add_powers(const lw_columns *c, idx j, idx first, idx last, wide *sums)
{
    for (idx t = first; t < last; t++) {
        const double *from = c->block.z + t * c->block.columns + j;
        const double r = c->sqrt_weight[t], g = c->market[t];
        const wide z = load_wide(from), rz = r * z, zg = g * z, zz = z * z;
        PREFETCH((uintptr_t)from + 64);
        sums[RZ] += rz;
        sums[ZG] += zg;
        sums[RRRZ] += r * r * rz;
        sums[RRZG] += r * r * zg;
        sums[RZGG] += r * g * zg;
        sums[RRZZ] += rz * rz;
        sums[RZZZ] += rz * zz;
        sums[ZZZZ] += zz * zz;
        sums[RZZG] += rz * zg;
        sums[ZZZG] += zz * zg;
        sums[ZZGG] += zg * zg;
    }
}

INLINE void add_row_powers(const lw_columns *c, idx first, idx last, double *sums)
{
    for (idx t = first; t < last; t++) {
        const double rr = c->sqrt_weight[t] * c->sqrt_weight[t], rg = c->sqrt_weight[t] * c->market[t];
        sums[RR] += rr;
        sums[RG] += rg;
        sums[RRRR] += rr * rr;
        sums[RRRG] += rr * rg;
        sums[RRGG] += rg * rg;
    }
}

/* `rows` receives ROW_SUMS numbers for each window. */
INLINE void slide_row_powers(const lw_columns *c, double *rows)
{
    const lw_block *b = &c->block;
    double before[ROW_SUMS] = {0}, after[ROW_SUMS] = {0};
    for (idx k = b->windows - 1; k >= 0; k--) {
        add_row_powers(c, b->start[k], k + 1 < b->windows ? b->start[k + 1] : b->stop[0], before);
        memcpy(rows + k * ROW_SUMS, before, sizeof before);
    }
    for (idx k = 1; k < b->windows; k++) {
        add_row_powers(c, b->stop[k - 1], b->stop[k], after);
        for (int s = 0; s < ROW_SUMS; s++)
            rows[k * ROW_SUMS + s] += after[s];
    }
}

INLINE void write_central(const lw_columns *c, idx k, idx j, const wide *s, const double *row)
{
    const idx at = k * c->block.columns + j, count = c->block.columns - j;
    const wide m = load_wide(c->mean + at);
    const double n = c->market_mean[k];
    /* First g becomes f, and then z becomes y by Horner's rule. */
    const double rrrf = row[RRRG] - n * row[RRRR], rrff = row[RRGG] - n * (row[RRRG] + rrrf);
    const wide zf = s[ZG] - n * s[RZ], rrzf = s[RRZG] - n * s[RRRZ];
    const wide rzzf = s[RZZG] - n * s[RRZZ], zzzf = s[ZZZG] - n * s[RZZZ];
    const wide rzff = s[RZGG] - n * (s[RRZG] + rrzf), zzff = s[ZZGG] - n * (s[RZZG] + rzzf);
    const wide y4 = s[ZZZZ] - m * (4.0 * s[RZZZ] - m * (6.0 * s[RRZZ] - m * (4.0 * s[RRRZ] - m * row[RRRR])));
    store_first(c->yf + at, zf - m * (row[RG] - n * row[RR]), count);
    store_first(c->y4 + at, y4, count);
    store_first(c->y3f + at, zzzf - m * (3.0 * rzzf - m * (3.0 * rrzf - m * rrrf)), count);
    store_first(c->y2f2 + at, zzff - m * (2.0 * rzff - m * rrff), count);
}

/* Needs 8 LW_PAD doubles of scratch for each window. */
static void column_moments(const lw_columns *columns, double *scratch)
{
    const lw_columns c = *columns;
    const lw_block *b = &c.block;
    double *rows = scratch + b->windows * COLUMN_SUMS * WIDE_LANES;
    slide_row_powers(&c, rows);
    for (idx j = 0; j < b->columns; j += WIDE_LANES) {
        wide before[COLUMN_SUMS] = {0}, after[COLUMN_SUMS] = {0}, sums[COLUMN_SUMS];
        for (idx k = b->windows - 1; k >= 0; k--) {
            add_powers(&c, j, b->start[k], k + 1 < b->windows ? b->start[k + 1] : b->stop[0], before);
            UNROLLED for (int s = 0; s < COLUMN_SUMS; s++)
                store_wide(scratch + (k * COLUMN_SUMS + s) * WIDE_LANES, before[s]);
        }
        for (idx k = 0; k < b->windows; k++) {
            add_powers(&c, j, b->stop[most(k - 1, 0)], b->stop[k], after);
            UNROLLED for (int s = 0; s < COLUMN_SUMS; s++)
                sums[s] = load_wide(scratch + (k * COLUMN_SUMS + s) * WIDE_LANES) + after[s];
            write_central(&c, k, j, sums, rows + k * ROW_SUMS);
        }
    }
}
