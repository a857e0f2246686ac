import pytest

from lwfast._rolling.plan import Route

PREFERENCES = {
    "gram": [Route.RUN, Route.GRAM, Route.PASSES, Route.SCATTER, Route.DIRECT],
    "scatter": [Route.SCATTER, Route.PASSES, Route.GRAM, Route.RUN, Route.DIRECT],
}


@pytest.fixture(params=["planned", *PREFERENCES])
def route(request, monkeypatch):
    """Small windows are cheapest one at a time, so tests put each way of sharing work first."""
    if order := PREFERENCES.get(request.param):
        monkeypatch.setattr("lwfast._rolling.plan.cost", lambda route, *_: order.index(route))
    return request.param
