"""`rolling`: the schedule of windows, the choice of route, and the public object."""
