/* Sums along one row, in double precision. */

INLINE wide lane_squares(const real *x, idx count)
{
    wide even = {0}, odd = {0};
    idx j = 0;
    for (; j + 2 * LANES <= count; j += 2 * LANES) {
        even += fold(load(x + j), 1);
        odd += fold(load(x + j + LANES), 1);
    }
    for (; j < count; j += LANES)
        even += fold(gather(x + j, 1, count - j), 1);
    return even + odd;
}

static double squares(const void *row, idx count) { return total_wide(lane_squares(row, count)); }

static double dot(const void *row, const double *y, idx count)
{
    const real *x = row;
    wide sums[4] = {0};
    idx j = 0;
    for (; j + 4 * WIDE_LANES <= count; j += 4 * WIDE_LANES)
        UNROLLED for (int v = 0; v < 4; v++)
            sums[v] += widen(x + j + v * WIDE_LANES) * load_wide(y + j + v * WIDE_LANES);
    for (; j + WIDE_LANES <= count; j += WIDE_LANES)
        sums[0] += widen(x + j) * load_wide(y + j);
    double sum = total_wide((sums[0] + sums[1]) + (sums[2] + sums[3]));
    for (; j < count; j++)
        sum += x[j] * y[j];
    return sum;
}

/* Whether some entry has a magnitude of at least `limit`. */
static int reaches(const void *row, idx count, double limit)
{
    const real *x = row, bound = (real)limit;
    real found = 0;
#pragma omp simd reduction(+ : found)
    for (idx j = 0; j < count; j++)
        found += x[j] * x[j] >= bound * bound ? 1 : 0;
    return found > 0;
}

/* The sum of x y z. */
static double triple(const double *x, const double *y, const double *z, idx count)
{
    wide sums[4] = {0};
    idx j = 0;
    while (j + 4 * WIDE_LANES <= count)
        UNROLLED for (int v = 0; v < 4; v++, j += WIDE_LANES)
            sums[v] += load_wide(x + j) * load_wide(y + j) * load_wide(z + j);
    double sum = total_wide((sums[0] + sums[1]) + (sums[2] + sums[3]));
    for (; j < count; j++)
        sum += x[j] * y[j] * z[j];
    return sum;
}

/* to = from + weight * x, or weight * x^2. `from` may be `to`. */
static void add_row(const void *row, idx count, double weight, int squared, const double *from,
                    double *to)
{
    const real *x = row;
    if (squared) {
#pragma omp simd
        for (idx j = 0; j < count; j++)
            to[j] = from[j] + weight * x[j] * x[j];
    } else {
#pragma omp simd
        for (idx j = 0; j < count; j++)
            to[j] = from[j] + weight * x[j];
    }
}

/* to = a x + b y. */
static void combine(const double *x, double a, const double *y, double b, idx count, double *to)
{
#pragma omp simd
    for (idx j = 0; j < count; j++)
        to[j] = a * x[j] + b * y[j];
}

/* to += (x - mean * w)^2. */
static void add_deviations(const double *x, const double *w, double mean, idx count, double *to)
{
#pragma omp simd
    for (idx t = 0; t < count; t++)
        to[t] += (x[t] - mean * w[t]) * (x[t] - mean * w[t]);
}

/* The diagonal of G + a w w' - b (w r' + r w')/2, which is a Gram matrix after centring. */
static void centred_diagonal(const double *diagonal, const double *w, const double *r, double a,
                             double b, idx count, double *to)
{
#pragma omp simd
    for (idx t = 0; t < count; t++)
        to[t] = diagonal[t] + w[t] * (a * w[t] - b * r[t]);
}

#define TIMES_POWER(c, x, k) ((k) == 1 ? (c) * (x) : (k) == 2 ? (c) * (x) * (x) : (c) * (x) * (x) * (x))

/* The sum over i != j of a[i] x[i]^a_power * b[j] x[j]^b_power, for powers of 1 to 3.
 * Each term meets the running sums of those before it. Taking the diagonal from the product of
 * two sums instead would lose everything to one dominant column. */
INLINE double pairs_of(const real *x, idx count, const double *a, int a_power, const double *b,
                       int b_power)
{
    wide lefts[2] = {0}, rights[2] = {0}, pairs[2] = {0};
    idx j = 0;
    while (j + 2 * WIDE_LANES <= count)
        UNROLLED for (int half = 0; half < 2; half++, j += WIDE_LANES) {
            wide v = widen(x + j), a_j = load_wide(a + j), b_j = load_wide(b + j);
            wide l = TIMES_POWER(a_j, v, a_power), r = TIMES_POWER(b_j, v, b_power);
            pairs[half] += l * rights[half] + r * lefts[half];
            lefts[half] += l;
            rights[half] += r;
        }
    double sum = total_wide(pairs[0] + pairs[1] + lefts[0] * rights[1] + lefts[1] * rights[0]);
    double left = 0, right = 0;
    lefts[0] += lefts[1];
    rights[0] += rights[1];
    UNROLLED for (int lane = 0; lane < WIDE_LANES; lane++) {
        sum += LANE(lefts[0], lane) * right + LANE(rights[0], lane) * left;
        left += LANE(lefts[0], lane);
        right += LANE(rights[0], lane);
    }
    for (; j < count; j++) {
        double v = x[j], l = TIMES_POWER(a[j], v, a_power), r = TIMES_POWER(b[j], v, b_power);
        sum += l * right + r * left;
        left += l;
        right += r;
    }
    return sum;
}

/* With the powers known, the compiler drops the branches and whatever the two sides share. */
static double pair_sum(const void *x, idx count, const double *a, int a_power, const double *b,
                       int b_power)
{
    if (a == b && a_power == b_power && a_power <= 2)
        return a_power == 1 ? pairs_of(x, count, a, 1, a, 1) : pairs_of(x, count, a, 2, a, 2);
    if (b_power == 1 && a_power > 1)
        return a_power == 2 ? pairs_of(x, count, a, 2, b, 1) : pairs_of(x, count, a, 3, b, 1);
    return pairs_of(x, count, a, a_power, b, b_power);
}
