"""Compiled kernels. They see plain float arrays, never variants, options or labels.

A symmetric matrix is passed as the upper triangle of a row-major array unless stated otherwise.
"""

from importlib.util import find_spec

if find_spec("lwfast._kernels.runtime") is None:
    raise ImportError(
        f"lwfast was imported from its unbuilt source tree ({__path__[0]}). Install it with "
        "`pip install .` and start Python in another folder, or as `python -P`. Run the tests "
        "with `pytest`, not `python -m pytest`."
    )
