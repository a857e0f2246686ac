/* Vector types: `vec` holds LANES reals and `wide` holds WIDE_LANES doubles.
 * Without GNU vector extensions (MSVC) both are scalars. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#if defined(__GNUC__) || defined(__clang__) /* clang-cl defines only the second */
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")
#define FOURFOLD _Pragma("GCC unroll 4")
#define PREFETCH(address) __builtin_prefetch((const void *)(address))
#define PREFETCH_FAR(address) __builtin_prefetch((const void *)(address), 0, 2) /* not into L1 */
#else
#define INLINE static inline
#define UNROLLED
#define FOURFOLD
#define PREFETCH(address)
#define PREFETCH_FAR(address)
#undef VECTOR_BYTES
#define VECTOR_BYTES 0
#endif

#if VECTOR_BYTES >= 32
#include <immintrin.h>
#endif

#if VECTOR_BYTES == 64 && defined(__AVX512F__)
#define MASKED 1
#define FIRST_WORDS(count) (__mmask16)((1u << (count) * (REAL_BITS / 32)) - 1)
#else
#define MASKED 0
#endif

#if REAL_BITS == 32
typedef float real;
#else
typedef double real;
#endif

#if VECTOR_BYTES
#define LANES (VECTOR_BYTES * 8 / REAL_BITS)
#define WIDE_LANES (VECTOR_BYTES / 8)
#define LANE(v, l) (v)[l]
#define CONVERT(v, type) __builtin_convertvector(v, type)
typedef real vec __attribute__((vector_size(VECTOR_BYTES)));
typedef double wide __attribute__((vector_size(VECTOR_BYTES)));
typedef real narrow __attribute__((vector_size(WIDE_LANES * sizeof(real))));
#else
#define LANES 1
#define WIDE_LANES 1
#define LANE(v, l) (v)
#define CONVERT(v, type) ((type)(v))
typedef real vec, narrow;
typedef double wide;
#endif

INLINE idx least(idx a, idx b) { return a < b ? a : b; }
INLINE idx most(idx a, idx b) { return a > b ? a : b; }

INLINE vec load(const real *from) { vec v; memcpy(&v, from, sizeof v); return v; }
INLINE void store(real *to, vec v) { memcpy(to, &v, sizeof v); }
INLINE wide load_wide(const double *from) { wide v; memcpy(&v, from, sizeof v); return v; }
INLINE void store_wide(double *to, wide v) { memcpy(to, &v, sizeof v); }

INLINE wide widen(const real *from)
{
#if VECTOR_BYTES == 32 && REAL_BITS == 32
    return _mm256_cvtps_pd(_mm_loadu_ps(from)); /* GCC splits the generic form in halves */
#elif MASKED && REAL_BITS == 32
    return _mm512_cvtps_pd(_mm256_loadu_ps(from));
#else
    narrow v;
    memcpy(&v, from, sizeof v);
    return CONVERT(v, wide);
#endif
}

/* The first `count` lanes, `stride` apart, and zeros after them. */
INLINE vec gather(const real *from, idx stride, idx count)
{
    vec v = {0};
    if (count >= LANES) {
        if (stride == 1)
            return load(from);
        UNROLLED for (int l = 0; l < LANES; l++) LANE(v, l) = from[l * stride];
        return v;
    }
#if VECTOR_BYTES == 32
    if (stride == 1) {
        __m256i words = _mm256_set1_epi32((int)count * (REAL_BITS / 32));
        __m256i mask = _mm256_cmpgt_epi32(words, _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
        return (vec)_mm256_maskload_ps((const float *)from, mask);
    }
#elif MASKED
    if (stride == 1)
        return (vec)_mm512_maskz_loadu_ps(FIRST_WORDS(count), from);
#endif
    UNROLLED for (int l = 0; l < LANES - 1; l++) if (l < count) LANE(v, l) = from[l * stride];
    return v;
}

/* `widen` for the first `count` lanes, with zeros after them. */
INLINE wide widen_first(const real *from, idx count)
{
    real lanes[LANES];
    store(lanes, gather(from, 1, count));
    return widen(lanes);
}

INLINE void store_first(real *to, vec v, idx count)
{
    if (count >= LANES)
        store(to, v);
    else
#if MASKED
        _mm512_mask_storeu_ps(to, FIRST_WORDS(count), (__m512)v);
#else
        UNROLLED for (int l = 0; l < LANES - 1; l++) if (l < count) to[l] = LANE(v, l);
#endif
}

INLINE void store_narrowed(real *to, wide v, idx count)
{
#if REAL_BITS == 64
    store_first(to, v, count);
#else
    const narrow entries = CONVERT(v, narrow);
    if (count >= WIDE_LANES)
        memcpy(to, &entries, sizeof entries);
    else
        UNROLLED for (int l = 0; l < WIDE_LANES - 1; l++) if (l < count) to[l] = LANE(entries, l);
#endif
}

INLINE double total_wide(wide v)
{
#if MASKED
    return _mm512_reduce_add_pd(v);
#else
    double sum = LANE(v, 0);
    UNROLLED for (int l = 1; l < WIDE_LANES; l++) sum += LANE(v, l);
    return sum;
#endif
}

/* The sum of f(lanes) in double precision, still as a vector: f squares or does nothing. */
INLINE wide fold(vec v, int squared)
{
    real lanes[LANES];
    store(lanes, v);
    wide sum = widen(lanes);
    if (squared)
        sum *= sum;
#if LANES > WIDE_LANES
    wide upper = widen(lanes + WIDE_LANES);
    sum += squared ? upper * upper : upper;
#endif
    return sum;
}

#if LANES > 1 && (defined(__clang__) || __GNUC__ >= 12)
#define ZIP2(k) k, k + LANES
#define ZIP4(k) ZIP2(k), ZIP2(k + 1)
#define ZIP8(k) ZIP4(k), ZIP4(k + 2)
#define ZIP16(k) ZIP8(k), ZIP8(k + 4)
#if LANES == 2
#define ZIP ZIP2
#elif LANES == 4
#define ZIP ZIP4
#elif LANES == 8
#define ZIP ZIP8
#else
#define ZIP ZIP16
#endif
/* Interleaving the two halves of the rows log2(LANES) times transposes them. */
INLINE void transpose(vec *rows)
{
    UNROLLED for (int round = 1; round < LANES; round *= 2) {
        vec next[LANES];
        UNROLLED for (int r = 0; r < LANES / 2; r++) {
            vec a = rows[r], b = rows[r + LANES / 2];
            next[2 * r] = __builtin_shufflevector(a, b, ZIP(0));
            next[2 * r + 1] = __builtin_shufflevector(a, b, ZIP(LANES / 2));
        }
        UNROLLED for (int r = 0; r < LANES; r++) rows[r] = next[r];
    }
}
#else
INLINE void transpose(vec *rows)
{
    for (int r = 0; r < LANES; r++)
        for (int l = 0; l < r; l++) {
            real entry = LANE(rows[r], l);
            LANE(rows[r], l) = LANE(rows[l], r);
            LANE(rows[l], r) = entry;
        }
}
#endif
