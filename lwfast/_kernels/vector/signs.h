/* Comparing columns by the signs of their entries, of which each has 128 in two words. */

INLINE int count_ones(uint64_t word)
{
#if defined(__GNUC__) || defined(__clang__)
    return __builtin_popcountll(word);
#else
    int count = 0;
    for (; word; word &= word - 1)
        count++;
    return count;
#endif
}

/* Shifts each word, and puts in its lowest bit whether that entry of the row is positive. */
static void push_signs(const double *row, idx count, uint64_t *words)
{
#pragma omp simd
    for (idx j = 0; j < count; j++)
        words[j] = 2 * words[j] + (row[j] > 0);
}

/* signs: (2, count). The first column from j on whose signs differ from column i's in fewer than
 * `few` places, or in more than `many`; or else `count`. */
static idx next_alike(const uint64_t *signs, idx count, idx i, idx j, int few, int many)
{
    const uint64_t *more = signs + count, first = signs[i], second = more[i];
    for (; j < count; j++) {
        const int differing = count_ones(signs[j] ^ first) + count_ones(more[j] ^ second);
        if ((unsigned)(differing - few) > (unsigned)(many - few))
            break;
    }
    return j;
}
