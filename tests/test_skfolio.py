import numpy as np
import pytest
from reference import assert_close
from skfolio import moments
from skfolio.datasets import load_sp500_dataset
from skfolio.model_selection import WalkForward, cross_val_predict
from skfolio.optimization import MeanRisk
from skfolio.prior import EmpiricalPrior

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
