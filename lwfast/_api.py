"""`shrink`, `intensity` and `fit`: one window or a stack of them."""

import numpy as np

from lwfast._input.mistakes import about_labels
from lwfast._input.options import Options, read_options
from lwfast._input.table import read_table
from lwfast._lib.memory import allocate, check_out, is_direct
from lwfast._lib.typing import Array, Data
from lwfast._lib.warn import report
from lwfast._linear import shortcut
from lwfast._linear.pipeline import Pipeline
from lwfast._linear.shrinkage import Shrinkage

# The shortcut tests these by identity, which is quick and safe for arrays. An equal value that is
# another object takes the Pipeline, to the same result.
_IDENTITY, _RAISE, _ONE = "identity", "raise", 1


def _pipeline(X: Data, options: Options, borrowed: bool = True) -> Pipeline:
    table = read_table(X)
    if options.has_arrays:
        _, n, p = table.values.shape
        options = options.bind(table.labels, (n,), p, borrowed)
    return Pipeline(table.values, table.labels, options, table.leading)


def _report(pipeline: Pipeline) -> None:
    if pipeline.labels.library in ("pandas", "xarray"):
        ordered = pipeline.options.halflife is not None
        report(*about_labels(pipeline.values[0], pipeline.labels, ordered), pipeline.doubt)
    elif pipeline.doubt:
        report(pipeline.doubt)


def _write_stack(pipeline: Pipeline, matrices: Array) -> None:
    pipeline.map(lambda part: part.write(matrices[part.first :][: len(part.values)]))


def _write_to_out(pipeline: Pipeline, out: Array) -> None:
    """A refusal leaves `out` as it was."""
    k, _, p = pipeline.values.shape
    out = check_out(out, (*pipeline.leading, p, p), pipeline.values)
    given = pipeline.options.target
    if not isinstance(given, str) and np.may_share_memory(out, given):
        pipeline.options = pipeline.options.having(target=given.copy())
    if k == 1:
        pipeline.write(out.reshape(1, p, p), spare_out=True)
        return
    pipeline.map(Pipeline.check)
    # Merging the leading dimensions of a strided array could copy it.
    direct = out if out.ndim == 3 or is_direct(out) else allocate(out.shape, out.dtype)
    _write_stack(pipeline, direct.reshape(k, p, p))
    if direct is not out:
        out[...] = direct


def shrink(
    X: Data,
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
    out: Array | None = None,
) -> Data:
    """The shrunk covariance matrix of the rows of `X`.

    It costs one symmetric product, n p^2 operations, and O(np + p^2) besides.

    Parameters
    ----------
    X, variant, and the options
        As for `fit`.
    out : ndarray of shape (..., p, p), optional
        Receives the result, and is returned. It must have the result's dtype. If the input is
        refused, `out` is left as it was.

    Returns
    -------
    ndarray of shape (..., p, p), or a DataFrame if `X` is one
        Exactly symmetric; float32 if `X` is, and otherwise float64.

    Examples
    --------
    >>> import lwfast
    >>> X = [[1, 2], [2, 5], [3, 5], [4, 9], [6, 9], [2, 0]]
    >>> lwfast.shrink(X).round(2)
    array([[ 4.75,  3.73],
           [ 3.73, 11.65]])
    """
    if (
        sample_weight is halflife is intensity is min_observations is universe is None
        and assume_centered is standardize is False
        and target is _IDENTITY
        and nan_policy is _RAISE
        and workers is _ONE
        and (quick := shortcut.estimate(X, variant, True, out)) is not None
    ):
        return quick

    pipeline = _pipeline(X, read_options(locals()))
    p, dtype = pipeline.values.shape[2], pipeline.values.dtype
    if out is not None:
        _write_to_out(pipeline, out)
    elif pipeline.leading:
        out = allocate((*pipeline.leading, p, p), dtype)
        _write_stack(pipeline, out.reshape(len(pipeline.values), p, p))
    else:
        matrices = allocate((1, p, p), dtype)
        pipeline.estimates(matrices)[0].write_covariance(matrices)
        out = pipeline.labels.table(matrices[0], pipeline.labels.columns)
    _report(pipeline)
    return out


def intensity(
    X: Data,
    variant: str = "u",
    *,
    target: str | Data = "identity",
    sample_weight: Data | None = None,
    halflife: float | None = None,
    assume_centered: bool = False,
    standardize: bool = False,
    nan_policy: str = "raise",
    min_observations: int | None = None,
    universe: Data | None = None,
    workers: int = 1,
) -> Data:
    """The weight on the target, in [0, 1]: a float, or an array of shape (...) for a stack.

    The parameters are those of `fit`. It costs n p min(n, p) operations, and with p > n it builds
    no p x p matrix unless the target is one.

    >>> import lwfast
    >>> round(lwfast.intensity([[1, 2], [2, 5], [3, 5], [4, 9], [6, 9], [2, 0]]), 3)
    0.31
    """
    if (
        sample_weight is halflife is min_observations is universe is None
        and assume_centered is standardize is False
        and target is _IDENTITY
        and nan_policy is _RAISE
        and workers is _ONE
        and (quick := shortcut.estimate(X, variant, False)) is not None
    ):
        return quick

    pipeline = _pipeline(X, read_options(locals()))
    found = np.concatenate([[], *pipeline.map(Pipeline.intensities)])
    _report(pipeline)
    return found.reshape(pipeline.leading) if pipeline.leading else float(found[0])


def fit(
    X: Data,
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
) -> Shrinkage:
    """Estimate the covariance of the rows of `X`, in a form that solves without building it.

    Parameters
    ----------
    X : array-like or DataFrame of shape (n, p), or an array of shape (..., n, p)
        Rows are observations. It is never written to.
    variant : {"u", "r", "m", "s", "c", "oas", "likelihood"}
        The rule for the intensity: Oriol and Miot's unbiased "u", which needs four rows, or their
        "r", "m" and "s" (scikit-learn's); "c", as in Ledoit and Wolf's own code; OAS; or
        "likelihood", the best by leave-one-out likelihood, for a matrix that will be inverted.
    target : str or array-like of shape (p, p)
        "identity", "diagonal", "common_covariance", "constant_correlation", "single_factor", or a
        positive semi-definite matrix, whose scale is irrelevant.
    sample_weight : array-like of shape (n,), optional
        Non-negative weights, for "u" and "likelihood". A row of weight 0 is dropped.
    halflife : float, optional
        Weights that halve every so many rows back from the last. They multiply `sample_weight`.
    intensity : float in [0, 1], optional
        Used in place of the estimated intensity.
    assume_centered : bool
        The mean is known to be zero.
    standardize : bool
        Shrink the columns scaled to unit variance, then scale back.
    nan_policy : {"raise", "omit_rows", "omit_columns", "impute"}
        What to do about missing values. Infinity is always an error.
    min_observations : int, optional
        Under "impute", a column with fewer values is inactive. By default 20, or n if smaller.
    universe : boolean mask of shape (p,), or a list of column labels, optional
        The columns to estimate. The others are inactive, and may hold any value.
    workers : int
        Threads over the windows of a stack, or over one large matrix; -1 is every usable core.

    Returns
    -------
    Shrinkage
        With `covariance`, `intensity`, `min_variance`, `solve`, `factor_form` and more.

    Examples
    --------
    >>> import lwfast
    >>> X = [[1, 2, 0], [2, 5, 7], [3, 5, 1], [4, 9, 2], [6, 9, 3], [2, 0, 1]]
    >>> lwfast.fit(X, target="diagonal", universe=[True, False, True]).min_variance().round(2)
    array([0.66, 0.  , 0.34])
    """
    pipeline = _pipeline(X, read_options(locals()), borrowed=False)
    if not len(pipeline.values):
        raise ValueError("X is a stack of no windows, so there is nothing to fit")
    result = pipeline.shrinkage()
    _report(pipeline)
    return result
