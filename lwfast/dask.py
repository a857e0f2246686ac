"""`shrink` and `rolling` on Dask arrays: the same kernels and numbers, for any chunking."""

from functools import partial
from typing import Any
from uuid import uuid4

import numpy as np

import lwfast
from lwfast._input.convert import to_floats
from lwfast._input.labels import UNLABELLED
from lwfast._input.options import NAMES, Options, read_options
from lwfast._input.row_counts import check_rows
from lwfast._input.table import check_shape
from lwfast._lib.docstrings import fill_shared
from lwfast._lib.optional import needs
from lwfast._lib.typing import Array, Data
from lwfast._rolling.arguments import read_backtest, read_refit, read_shared_options

with needs("dask", "lwfast.dask"):
    import dask.array as da

    from lwfast._distributed.lazy_rolling import LazyRolling
    from lwfast._distributed.tall import shrink_tall

__all__ = ["rolling", "shrink"]


def _floats(chunk: Any) -> Array:
    return to_floats(chunk, "X")[0]


def _read(X: Any) -> Any:
    """X as floats, with whole rows in each chunk."""
    if not isinstance(X, da.Array):
        raise TypeError(
            f"X must be a Dask array, got {type(X).__name__}: use dask.array.from_array, "
            "or to_dask_array(lengths=True) on a Dask DataFrame"
        )
    if np.isnan(X.shape).any():
        raise ValueError("X has chunks of unknown size: call X.compute_chunk_sizes() first")
    check_shape(X.shape)
    dtype = _floats(np.zeros(1, X.dtype)).dtype
    X = X.rechunk({X.ndim - 1: -1})
    return X.map_blocks(_floats, dtype=dtype, meta=np.empty((0,) * X.ndim, dtype))


def _shrink_chunk(options: Options, chunk: Array, block_info: Any = None) -> Array:
    try:
        return np.asarray(lwfast.shrink(chunk, **{name: getattr(options, name) for name in NAMES}))
    except ValueError as error:
        corner = tuple(start for start, _ in block_info[0]["array-location"][:-2])
        raise ValueError(f"in the chunk that starts at window {corner}: {error}") from error


@fill_shared
def shrink(
    X: Any,
    variant: str = "u",
    *,
    target: str | Data = "identity",
    sample_weight: Data | None = None,
    halflife: float | None = None,
    intensity: float | None = None,
    assume_centered: bool = False,
    standardize: bool = False,
    nan_policy: str = "raise",
    min_observations: int | None = None,
    universe: Data | None = None,
    workers: int = 1,
) -> Any:
    """Estimate a shrunk covariance from a Dask array, with the numbers of `lwfast.shrink`.

    For a 2-D array, a task holds a chunk of rows or a few p x p sums, and neither "impute" nor
    "likelihood" is possible. For a stack, a task holds whole windows, and every option works.

    Parameters
    ----------
    X : dask.array.Array of shape (n, p) or (..., n, p)
        The data, with a row for each observation, in any chunks.
    %(variant)s
    %(options)s

    Returns
    -------
    dask.array.Array of shape (..., p, p)
        The estimate. It is lazy, except for a 2-D array with a named target other than the
        identity, which reads `X` at once, in up to three passes.

    Raises
    ------
    TypeError
        If `X` is not a Dask array.
    ValueError
        If an option is invalid. An error about the data comes when the data is read, and
        names the first bad value in whichever chunk fails first.

    Examples
    --------
    >>> import dask.array as da, lwfast
    >>> lwfast.dask.shrink(da.random.normal(size=(1000, 5), chunks=200)).compute().shape
    (5, 5)
    """
    options = read_options(locals())
    X = _read(X)
    n, p = X.shape[-2:]
    options = options.bind(UNLABELLED, (n,), p)
    if X.ndim == 2:
        check_rows(n, options)
        return shrink_tall(X, options)
    X = X.rechunk({X.ndim - 2: -1})
    return X.map_blocks(
        partial(_shrink_chunk, options),
        chunks=(*X.chunks[:-2], (p,), (p,)),
        meta=np.empty((0,) * X.ndim, X.dtype),
        name=f"lwfast-shrink-{uuid4().hex}",
    )


@fill_shared
def rolling(
    X: Any,
    window: int,
    variant: str = "u",
    *,
    step: int = 1,
    at: Any = None,
    min_periods: int | None = None,
    refit: int | None = None,
    target: str | Data = "identity",
    sample_weight: Data | None = None,
    halflife: float | None = None,
    intensity: float | Data | None = None,
    assume_centered: bool = False,
    standardize: bool = False,
    nan_policy: str = "raise",
    min_observations: int | None = None,
    universe: Data | None = None,
    workers: int = 1,
) -> LazyRolling:
    """Estimate on each window of a Dask array, with the numbers of `lwfast.rolling`.

    A task holds about one chunk of rows, and the window before it. Array arguments are copied when
    the graph is built, and warnings come from the tasks.

    Parameters
    ----------
    X : dask.array.Array of shape (n, p)
        The whole history, oldest row first, in any chunks.
    window : int
        The number of rows in a window. Windows cannot expand, since the last would hold them all.
    %(variant)s
    %(step)s
    at : sequence, optional
        The rows at which windows end, in place of `step`: positions, or a boolean mask.
    min_periods : int, optional
        The number of rows in the first window, which by default is a full one.
    refit : int, optional
        Choose the intensity only at every so many windows, and keep it between them.
    %(target)s
    %(window_weights)s
    %(halflife)s
    intensity : float, or array with one for each window, optional
        A number in [0, 1] to use in place of the estimated intensity.
    %(assume_centered)s
    %(scaling_and_gaps)s
    universe : boolean mask of shape (p,) or (n, p), or list of positions, optional
        The columns to estimate. Row e of a mask serves the window that ends at row e.
    %(workers)s

    Returns
    -------
    object
        It has `ends`, `intensity`, `covariance`, `solve`, `min_variance`, `mean_variance`,
        `portfolio_variance` and `held_out_variance`, as `lwfast.Rolling` does, but the methods
        return lazy Dask arrays. Indexing gives a ``Delayed``. It takes no slices and no `out`, and
        refuses `costs`, `realised` and `calibrated_variance`, in which each window depends on the
        one before.

    Raises
    ------
    TypeError
        If `X` is not a Dask array.
    ValueError
        If an option is invalid. An error about the data comes when the data is read, and
        names the first bad value in whichever chunk fails first.

    Examples
    --------
    >>> import dask.array as da, lwfast
    >>> X = da.random.normal(size=(1000, 5), chunks=200)
    >>> lwfast.dask.rolling(X, 252, step=21).min_variance().compute().shape
    (36, 5)
    """
    arguments = locals()
    options = read_shared_options(arguments)
    X = _read(X)
    if X.ndim != 2:
        raise ValueError(f"X must be one history of shape (n, p), got {X.shape}")
    if window is None:
        raise ValueError("window must be an integer: expanding windows need lwfast.rolling")
    history, schedule = read_backtest(arguments, options, X, UNLABELLED)
    return LazyRolling(history, schedule, read_refit(refit, history, schedule))
