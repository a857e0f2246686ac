import pytest

from lwfast._windows import plan as planning
from lwfast._windows.plan import Need, Route


@pytest.fixture(params=["planned", "gram", "scatter"])
def route(request, monkeypatch):
    """Small windows are cheapest one at a time, so tests force each way of sharing work."""

    def forced(history, schedule, need):
        options = history.options
        if options.sample_weight is not None or history.row_weights is not None:
            return planning.plan(history, schedule, need)
        count = planning.scatter_extent(history, schedule)
        wide = need is Need.SOLVES and history.values.shape[1] >= schedule.lengths[0]
        if options.target_name != "identity" or options.standardize:
            return Route.TARGET, count
        if request.param == "scatter" and not wide:
            return Route.SCATTER, count
        return Route.GRAM, planning.extent(schedule, options.halflife, 100, 2048)

    if request.param != "planned":
        monkeypatch.setattr("lwfast._windows.engine.plan", forced)
    return request.param
