/* Each column's own problem in portfolio/dual.pyx, without a branch. */

#if VECTOR_BYTES
typedef __typeof__((wide){0} < (wide){0}) mask;
INLINE wide pick(mask is, wide a, wide b) { return (wide)((is & (mask)a) | (~is & (mask)b)); }
#else
typedef int mask;
INLINE wide pick(mask is, wide a, wide b) { return is ? a : b; }
#endif

/* These give b if either is NaN. */
INLINE wide larger(wide a, wide b) { return pick(a > b, a, b); }
INLINE wide smaller(wide a, wide b) { return pick(a < b, a, b); }
INLINE wide size_of(wide a) { return larger(a, -a); }

INLINE double largest_lane(wide v)
{
    double most = LANE(v, 0);
    UNROLLED for (int l = 1; l < WIDE_LANES; l++) most = LANE(v, l) > most ? LANE(v, l) : most;
    return most;
}

/* The weights from column j on that minimise ridge w^2/2 - pull w, plus the kinks. */
INLINE wide best_weights(const lw_responses *c, idx j, wide pull)
{
    const wide zero = {0}, held = load_wide(c->held + j), inverse = 1 / load_wide(c->ridge + j);
    const wide trade = load_wide(c->cost + j) + c->turnover_price;
    const wide shorting = load_wide(c->fee + j) + c->gross_price;
    const wide between = pick(held > zero, c->gross_price - trade, trade - shorting);
    wide w = larger((pull - c->gross_price - trade) * inverse, larger(held, zero));
    w = larger(smaller((pull - between) * inverse, w), smaller(held, zero));
    w = smaller((pull + shorting + trade) * inverse, w);
    return smaller(larger(w, load_wide(c->low + j)), load_wide(c->high + j));
}

/* Fills in the results, at so much of the step. */
static void respond(lw_responses *columns, double t)
{
    const lw_responses c = *columns;
    const wide zero = {0};
    wide slope = zero, gross = zero, turnover = zero, miss = zero, shift = zero;
    for (idx j = 0; j < c.count; j += WIDE_LANES) {
        const wide ridge = load_wide(c.ridge + j), held = load_wide(c.held + j);
        const wide low = load_wide(c.low + j), high = load_wide(c.high + j);
        const wide dx = load_wide(c.dx + j), dgradient = load_wide(c.dgradient + j);
        wide x = load_wide(c.x + j) + t * dx;
        const wide pull = ridge * x - (load_wide(c.gradient + j) + t * dgradient)
                          - load_wide(c.prices + j);
        const wide w = best_weights(&c, j, pull);
        const mask is_free = (low < w) & (w < high)
                             & ((w != held) | (load_wide(c.cost + j) + c.turnover_price == zero))
                             & ((w != zero) | (load_wide(c.fee + j) + c.gross_price == zero));
        const wide change = size_of(pull - load_wide(c.last_pull + j));
        x = pick(is_free | (size_of(w - x) > 1e-15 * size_of(dx)), x, w);

        slope += pick(low < high, (w - x) * (dgradient - ridge * dx), zero);
        gross += size_of(w);
        turnover += size_of(w - held);
        miss = larger(size_of(w - x) * ridge / load_wide(c.volatility + j), miss);
        shift = larger(pick(is_free | (low == high), zero, change), shift);
        store_wide(c.tried_x + j, x);
        store_wide(c.pull + j, pull);
        store_wide(c.w + j, w);
        store_wide(c.is_free + j, pick(is_free, zero + 1, zero));
    }
    columns->slope = total_wide(slope);
    columns->gross = total_wide(gross);
    columns->turnover = total_wide(turnover);
    columns->miss = largest_lane(miss);
    columns->shift = largest_lane(shift);
}

/* After `respond`: close the bounds on each weight that such a shift in its pull would not move. */
static void lock_settled(const lw_responses *columns, double shift)
{
    const lw_responses c = *columns;
    for (idx j = 0; j < c.count; j += WIDE_LANES) {
        const wide pull = load_wide(c.pull + j), w = load_wide(c.w + j);
        const mask stays = (load_wide(c.tried_x + j) == w) & (load_wide(c.is_free + j) == (wide){0})
                           & (best_weights(&c, j, pull - shift) == best_weights(&c, j, pull + shift));
        store_wide(c.low + j, pick(stays, w, load_wide(c.low + j)));
        store_wide(c.high + j, pick(stays, w, load_wide(c.high + j)));
    }
}
