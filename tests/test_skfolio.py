import pickle
import warnings

import numpy as np
import pytest
from reference import assert_close
from skfolio import moments
from skfolio.datasets import load_sp500_dataset
from skfolio.exceptions import NonPositiveVarianceError
from skfolio.model_selection import WalkForward, cross_val_predict
from skfolio.optimization import MeanRisk
from skfolio.prior import EmpiricalPrior
from sklearn.exceptions import NotFittedError

import lwfast
from lwfast.skfolio import LedoitWolf

X = load_sp500_dataset().pct_change().iloc[-700:]


def test_walk_forward_matches_skfolios_own():
    def backtest(estimator):
        model = MeanRisk(prior_estimator=EmpiricalPrior(covariance_estimator=estimator))
        return cross_val_predict(model, X, cv=WalkForward(train_size=252, test_size=63)).returns

    assert_close(backtest(LedoitWolf("s")), backtest(moments.LedoitWolf()), 1e-6)


def test_a_stand_in_with_our_options():
    ours, peer = LedoitWolf("s").fit(X), moments.LedoitWolf().fit(X)
    assert isinstance(ours, moments.BaseCovariance)
    assert set(peer.get_params()) < set(ours.get_params())
    assert_close(ours.score(X), peer.score(X))
    assert_close(ours.mahalanobis(X), peer.mahalanobis(X))
    late = X.copy()
    late.iloc[:300, 2] = np.nan
    for policy in ("impute", "omit_columns"):
        found = LedoitWolf(target="single_factor", nan_policy=policy).fit(late).covariance_
        assert_close(found, lwfast.shrink(late, target="single_factor", nan_policy=policy))


def test_skfolio_repairs_a_singular_estimate():
    with pytest.warns(UserWarning, match="positive definite"):
        estimator = LedoitWolf(intensity=0).fit(X[:10])
    assert np.linalg.eigvalsh(estimator.covariance_)[0] > 0


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
@pytest.mark.parametrize("rows", [0, 2])
def test_skfolios_refusals_change_nothing(rows, method):
    halted = X.assign(AAPL=0.0)
    for estimator, data, refusal in [
        (LedoitWolf(standardize=True), halted[2:50], NonPositiveVarianceError),
        (LedoitWolf(intensity=0), X[2:10], UserWarning),
    ]:
        if rows:
            estimator.partial_fit(halted[:rows])
        before = pickle.dumps(estimator)
        with warnings.catch_warnings(action="error"), pytest.raises(refusal):
            getattr(estimator, method)(data)
        assert pickle.dumps(estimator) == before


def test_warm_up_is_nan_as_in_skfolio():
    ours, peer = LedoitWolf().partial_fit(X[:3]), moments.EWCovariance().partial_fit(X[:3])
    assert np.isnan(ours.covariance_).all()
    assert_close(ours.covariance_, peer.covariance_)
    for method in (ours.score, ours.mahalanobis):
        with pytest.raises(NotFittedError):
            method(X)
    ours = pickle.loads(pickle.dumps(ours))
    assert_close(ours.partial_fit(X[3:40]).covariance_, lwfast.shrink(X[:40]))


def test_a_prior_streams_through_the_warm_up():
    prior = EmpiricalPrior(mu_estimator=moments.EWMu(), covariance_estimator=LedoitWolf())
    for t in range(8):
        covariance = prior.partial_fit(X[t : t + 1]).return_distribution_.covariance
        assert np.isnan(covariance).all() == (t < 3)
    assert_close(covariance, lwfast.shrink(X[:8]))
