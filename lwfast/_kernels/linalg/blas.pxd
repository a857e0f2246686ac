# By-value BLAS and LAPACK for row-major matrices, whose upper triangle is Fortran's lower.

from blas_integer cimport blas_int  # written by meson.build
from scipy.linalg.cython_blas cimport dgemm, dsyrk, dtrsm, sgemm, ssyrk
from scipy.linalg.cython_lapack cimport dormtr, dpotrf, dpotrs, dsytrd

from ..runtime cimport idx

cdef enum:
    LAPACK_BLOCK = 12  # set through the size of `work`; the default is slower at our orders


cdef inline void syrk(idx itemsize, bint by_rows, blas_int order, blas_int depth, double alpha,
                      const void *a, blas_int lda, double beta, void *c,
                      blas_int ldc) noexcept nogil:
    """Upper C = alpha A'A + beta C. A is depth x order, stored by rows or by columns."""
    cdef char uplo = b"L"
    cdef char trans = b"N" if by_rows else b"T"
    cdef float alpha32 = alpha, beta32 = beta
    if itemsize == 8:
        dsyrk(&uplo, &trans, &order, &depth, &alpha, <double *>a, &lda, &beta, <double *>c, &ldc)
    else:
        ssyrk(&uplo, &trans, &order, &depth, &alpha32, <float *>a, &lda, &beta32, <float *>c, &ldc)


cdef inline void gemm(idx itemsize, bint by_rows, blas_int rows, blas_int columns, blas_int depth,
                      double alpha, const void *a, const void *b, blas_int lda, double beta,
                      void *c, blas_int ldc) noexcept nogil:
    """C = alpha A'B + beta C, with A and B stored as in `syrk`."""
    cdef char first = b"N" if by_rows else b"T"
    cdef char second = b"T" if by_rows else b"N"
    cdef float alpha32 = alpha, beta32 = beta
    if itemsize == 8:
        dgemm(&first, &second, &columns, &rows, &depth, &alpha, <double *>b, &lda, <double *>a,
              &lda, &beta, <double *>c, &ldc)
    else:
        sgemm(&first, &second, &columns, &rows, &depth, &alpha32, <float *>b, &lda, <float *>a,
              &lda, &beta32, <float *>c, &ldc)


cdef inline blas_int potrf(blas_int order, double *a, blas_int lda) noexcept nogil:
    """Upper A = R with A = R'R. Returns the number, from 1, of a pivot that failed, or 0."""
    cdef char uplo = b"L"
    cdef blas_int info = 0
    dpotrf(&uplo, &order, a, &lda, &info)
    return info


cdef inline void potrs(blas_int order, double *r, double *sides, blas_int count) noexcept nogil:
    """Each row of `sides` becomes the solution of R'R x = row."""
    cdef char uplo = b"L"
    cdef blas_int info = 0
    dpotrs(&uplo, &order, &count, r, &order, sides, &order, &info)


cdef inline void trsm(blas_int order, blas_int columns, double *r, double *b,
                      blas_int stride) noexcept nogil:
    """B, order x columns, becomes the solution of R'X = B."""
    cdef char side = b"R", uplo = b"L", trans = b"T", diag = b"N"
    cdef double one = 1
    dtrsm(&side, &uplo, &trans, &diag, &columns, &order, &one, r, &stride, b, &stride)


cdef inline void sytrd(blas_int order, double *a, double *diagonal, double *beside, double *tau,
                       double *work, blas_int work_size) noexcept nogil:
    """Upper A = Q T Q'. Row j of A keeps reflector j of Q, from column j + 2."""
    cdef char uplo = b"L"
    cdef blas_int info = 0
    dsytrd(&uplo, &order, a, &order, diagonal, beside, tau, work, &work_size, &info)


cdef inline void ormtr(bint back, blas_int order, blas_int count, double *reflectors, double *tau,
                       double *b, double *work, blas_int work_size) noexcept nogil:
    """B, order x count, becomes Q'B, or with `back` QB, for the Q of `sytrd`."""
    cdef char side = b"R", uplo = b"L"
    cdef char trans = b"T" if back else b"N"
    cdef blas_int info = 0
    dormtr(&side, &uplo, &trans, &count, &order, reflectors, &order, tau, b, &count, work,
           &work_size, &info)
