import numpy as np
import pandas as pd
import pytest
from reference import assert_close, positive_definite, returns

from lwfast import oracle

N, P = 12, 5
SIGMA = positive_definite(P)


def test_lemmas_12_and_13():
    mu, nu = SIGMA.trace() / P, 9
    alpha2 = (SIGMA**2).sum() / P - mu**2
    found = oracle.gaussian(SIGMA, N)
    assert_close([found.mu, found.alpha2], [mu, alpha2])
    assert_close(found.beta2, ((P + 1) * mu**2 + alpha2) / (N - 1))
    assert_close(oracle.student_t(SIGMA, N, np.inf).beta2, found.beta2)
    expected = (nu / (nu - 4) + 1 / (N - 1)) * (alpha2 + (P + 1) * mu**2) / N
    assert_close(oracle.student_t(SIGMA, N, nu).beta2, expected - 2 * P * mu**2 / (N * (nu - 4)))


@pytest.mark.parametrize("law", ["gaussian", "student", "signs"])
def test_against_simulation(law):
    rng, root = np.random.default_rng(0), np.linalg.cholesky(SIGMA)
    z, found = rng.normal(size=(60_000, N, P)), oracle.gaussian(SIGMA, N)
    if law == "student":
        z, found = (
            z * np.sqrt(10 / rng.chisquare(12, (len(z), N, 1))),
            oracle.student_t(SIGMA, N, 12),
        )
    if law == "signs":
        form = root.T @ root
        moment = form.trace() ** 2 + 2 * (form**2).sum() - 2 * (form.diagonal() ** 2).sum()
        z, found = np.sign(z), oracle.from_fourth_moment(SIGMA, N, moment)
    X = z @ root.T + 5
    Y = X - X.mean(axis=1, keepdims=True)
    for estimates, expected in [
        (Y.transpose(0, 2, 1) @ Y / (N - 1), found.beta2),
        (found.covariance(X), found.loss),
    ]:
        losses = ((estimates - SIGMA) ** 2).sum(axis=(1, 2)) / P
        assert abs(losses.mean() - expected) < 4 * losses.std() / len(X) ** 0.5 < 0.03 * expected


def test_optimal_is_least_squares():
    X = returns(3 * N, P).reshape(3, N, P)
    stacked = oracle.optimal(X, SIGMA)
    for k, x in enumerate(X):
        basis = np.stack([np.eye(P).ravel(), np.cov(x.T).ravel()], axis=1)
        coefficients, residual, *_ = np.linalg.lstsq(basis, SIGMA.ravel(), rcond=None)
        assert_close(stacked.covariance[k], (basis @ coefficients).reshape(P, P))
        assert_close(stacked.loss[k], residual[0] / P)
        assert_close(oracle.optimal(x, SIGMA).intensity, 1 - coefficients[1])
    names = list("abcde")
    labelled = oracle.optimal(
        pd.DataFrame(X[0], columns=names), pd.DataFrame(SIGMA, names, names).iloc[::-1, ::-1]
    )
    pd.testing.assert_frame_equal(
        labelled.covariance, pd.DataFrame(stacked.covariance[0], names, names)
    )
    assert_close(oracle.optimal(np.ones((N, P)), SIGMA).covariance, SIGMA.trace() / P * np.eye(P))


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda: oracle.student_t(SIGMA, N, 4), "above 4"),
        (lambda: oracle.gaussian(SIGMA, 1), "n must be"),
        (lambda: oracle.gaussian(-SIGMA, N), "sigma must be a positive semi-definite"),
        (lambda: oracle.gaussian(SIGMA[1:], N), "square"),
        (lambda: oracle.gaussian(SIGMA, N).covariance(returns(9, P)), "samples of 12 rows"),
        (lambda: oracle.from_fourth_moment(SIGMA, N, 1), "squared trace"),
        (lambda: oracle.optimal(returns(N, 4), SIGMA), "4 columns"),
    ],
)
def test_refused(call, reason):
    with pytest.raises(ValueError, match=reason):
        call()
