/* Which builds of ops.c this processor can run. */
#include "ops.h"

#define OFFER(name)                                                                   \
    do {                                                                              \
        extern const lw_ops lw_##name##_32, lw_##name##_64;                           \
        found[count++] = (lw_instruction_set){#name, &lw_##name##_32, &lw_##name##_64}; \
    } while (0)

int lw_instruction_sets(lw_instruction_set *found)
{
    int count = 0;
#if LWFAST_CHECKED
    OFFER(scalar);
#endif
    OFFER(baseline);
#ifdef LWFAST_X86
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
#if LWFAST_CHECKED
        OFFER(avx512_on_avx2);
#endif
        OFFER(avx2);
        if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl"))
            OFFER(avx512);
    }
#endif
    return count;
}
