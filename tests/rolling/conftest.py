import pytest

from lwfast._blocks import conjugate
from lwfast._rolling.plan import TIMES, Route

PREFERENCES = {
    "gram": [Route.RUN, Route.GRAM, Route.PASSES, Route.SCATTER, Route.DIRECT],
    "scatter": [Route.SCATTER, Route.PASSES, Route.GRAM, Route.RUN, Route.DIRECT],
}


@pytest.fixture(params=["planned", *PREFERENCES])
def route(request, monkeypatch):
    """Small windows are cheapest one at a time, so tests put each way of sharing work first."""
    if order := PREFERENCES.get(request.param):
        for place, preferred in enumerate(order):
            monkeypatch.setitem(TIMES, preferred, lambda *_, cost=place: cost)
    if request.param == "gram":  # the others factor a matrix as narrow as those of most tests
        monkeypatch.setattr(conjugate, "BREAK_EVEN", 0)
    return request.param
