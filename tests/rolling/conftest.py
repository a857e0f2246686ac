import pytest

from lwfast._rolling import plan as planning
from lwfast._rolling.plan import Need, Route


@pytest.fixture(params=["planned", "gram", "scatter"])
def route(request, monkeypatch):
    """Small windows are cheapest one at a time, so tests force each way of sharing work."""

    def forced(history, schedule, need):
        options = history.options
        if options.sample_weight is not None or not planning.width(history, schedule):
            return planning.plan(history, schedule, need)
        wide = need is Need.SOLVES and planning.width(history, schedule) >= schedule.lengths[0]
        count = planning.scatter_extent(history, schedule)
        if options.target_name == "matrix" and history.row_weights is not None:
            return planning.plan(history, schedule, need)
        if options.target_name == "matrix":
            return Route.PASSES, count
        if request.param == "scatter" and not wide and history.row_weights is None:
            return Route.SCATTER if history.options.needs_only_moments else Route.PASSES, count
        return Route.GRAM, min(planning.gram_extent(history, schedule), 100)

    if request.param != "planned":
        monkeypatch.setattr("lwfast._rolling.routes.plan", forced)
    return request.param
