"""An estimate as F'F + diag(d), the form in which an optimiser never needs the p x p matrix."""

import numpy as np
from scipy.linalg.lapack import dpstrf

from lwfast._lib.threads import blas
from lwfast._lib.typing import Array
from lwfast._moments.blend import Blend
from lwfast._moments.numbers import ratio
from lwfast._moments.stored_covariance import StoredCovariance


def square_root(matrix: Array) -> Array:
    """F (rank, p) with F'F equal to a positive semi-definite matrix, by pivoted Cholesky."""
    spread = np.sqrt(np.maximum(matrix.diagonal(), 0))
    inverse = ratio(1, spread)
    with blas():
        factor, order, rank, _ = dpstrf((matrix * inverse * inverse[:, None]).T, overwrite_a=1)
    result = np.empty((rank, len(matrix)))
    result[:, order - 1] = np.triu(factor[:rank])
    return result * spread


def factor_form(sums: StoredCovariance, blend: Blend) -> tuple[Array, Array]:
    """(F, d) for one window, over its active columns and in the data's units."""
    d = np.maximum(np.broadcast_to(blend.ridge, (1, sums.p))[0], 0)
    if not sums.p:
        factors = np.empty((0, 0))
    elif blend.weight < 0:  # no diagonal can be split off with certainty
        factors = square_root(sums.dense(blend)[0])
        d = 0 * d
    elif sums.rows is None:
        factors = square_root(
            sums.dense(Blend(blend.alpha, 0.0, blend.weight, blend.loading, blend.pattern))[0]
        )
    else:
        factors = blend.alpha**0.5 * sums.rows[0].astype(np.float64)
        # Imputation adds rows, and one with a single entry belongs to the diagonal.
        single = (np.count_nonzero(factors, axis=1) == 1) & (
            np.arange(len(factors)) >= sums.n_samples
        )
        d = d + (factors[single] ** 2).sum(axis=0)
        factors = factors[~single]
        if blend.loading is not None:
            factors = np.concatenate([factors, blend.weight**0.5 * blend.loading])
    if not len(factors):
        factors = np.zeros((1, sums.p))
    return factors * sums.scale[0], d * sums.scale[0] * sums.scale[0]
