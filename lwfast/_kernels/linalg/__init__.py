"""Products, factorisations and regressions, by our vector code or by BLAS and LAPACK."""
