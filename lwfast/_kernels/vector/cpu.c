/* Which builds of ops.c this processor can run. */
#include "ops.h"

#ifdef LWFAST_X86
#include <cpuid.h>

/* Bits of the answers of CPUID, as Intel's manual lists them; and of XCR0, in which the operating
 * system says which registers it saves. */
#define FMA_OSXSAVE_AVX (1u << 12 | 1u << 27 | 1u << 28)
#define AVX2 (1u << 5)
#define AVX512_F_VL (1u << 16 | 1u << 31)
#define SAVES_YMM 0x06u
#define SAVES_ZMM 0xe6u

/* __builtin_cpu_supports needs a runtime library that Windows lacks. */
static int runs(unsigned features, unsigned registers)
{
    unsigned a, b, c, d;
    if (!__get_cpuid(1, &a, &b, &c, &d) || (c & FMA_OSXSAVE_AVX) != FMA_OSXSAVE_AVX)
        return 0;
    __asm__ volatile("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
    if ((a & registers) != registers)
        return 0;
    return __get_cpuid_count(7, 0, &a, &b, &c, &d) && (b & features) == features;
}
#endif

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
    if (runs(AVX2, SAVES_YMM)) {
#if LWFAST_CHECKED
        OFFER(avx512_on_avx2);
#endif
        OFFER(avx2);
        if (runs(AVX512_F_VL, SAVES_ZMM))
            OFFER(avx512);
    }
#endif
    return count;
}
