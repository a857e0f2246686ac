/* The matrices of overlapping windows, one small tile at a time for all of them, so that only
 * the output goes to memory. Sums only ever add: backwards over the rows before the core, forwards
 * over those after it. Entries (i, j) and (j, i) see the same operations in the same order, so
 * each matrix is exactly symmetric. */

typedef struct {
    idx top, bottom, left, right;
} tile;

/* Of the two products in a b + c d, Clang may fuse one with the sum in one loop, and the other in
 * the next. This keeps it from fusing the product that it is given. */
INLINE wide rounded(wide product)
{
#if defined(__clang__) && (MASKED || VECTOR_BYTES == 32)
    __asm__("" : "+v"(product));
#elif defined(__clang__) && defined(__aarch64__) && VECTOR_BYTES
    __asm__("" : "+w"(product));
#endif
    return product;
}

#if VECTOR_BYTES == 64
#include "block_tile_avx512.h"
#else
#include "block_tile.h"
#endif

static void window_matrices(const lw_windows *windows, idx first_row, idx last_row, double *scratch)
{
    const lw_windows w = *windows;
    const idx p = w.block.columns, pieces = (p + PIECE - 1) / PIECE;
    const idx piece = (p + PIECE_STEP * pieces - 1) / (PIECE_STEP * pieces) * PIECE_STEP;
    const idx height = tile_height(piece);
    for (idx left = 0; left < p; left += piece)
        for (idx top = first_row; top < last_row; top += height) {
            const tile at = {top, least(top + height, last_row),
                             w.upper ? most(left, top / 8 * 8) : left, least(left + piece, p)};
            if (at.left < at.right && w.loading)
                window_tile(&w, &at, 1, scratch);
            else if (at.left < at.right)
                window_tile(&w, &at, 0, scratch);
        }
#if VECTOR_BYTES == 32
    _mm_sfence();
#endif
}
