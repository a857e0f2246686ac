"""One cell of the study: a setting, a group of estimators, and a number of seeded draws."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import lwfast
from lwfast._lib.threads import blas
from lwfast._lib.typing import Array
from lwfast.study._draws import COVARIANCES, LAWS, draw
from lwfast.study._estimators import MATRICES, attempt, excess_losses
from lwfast.study._losses import whole_losses

BATCH_ENTRIES = 200_000
#: Each is compared with LW_u draw by draw, which is far more precise than their separate means.
RIVALS = ("LW_r", "LW_m", "LW_s")

#: A quantity's name -> [mean, standard error, draws that gave a value].
Summary = dict[str, list[float]]


class Cell(NamedTuple):
    group: str  # "linear", "nonlinear", "slow", "losses", or "time"
    law: str
    covariance: str
    n: int
    p: int
    draws: int
    seed: int


def _standard_error(values: Array) -> float:
    return float(values.std(ddof=1) / len(values) ** 0.5)


def _seconds(X: Array) -> dict[str, Array]:
    def timed(estimator: Callable[[Array], Array], x: Array) -> float:
        start = time.perf_counter()
        return np.nan if attempt(estimator, x) is None else time.perf_counter() - start

    estimators = {"LW_u": lwfast.shrink} | MATRICES["nonlinear"] | MATRICES["slow"]
    # The first call of each warms it up, and is not counted.
    return {name: np.array([timed(f, x) for x in (X[0], *X)][1:]) for name, f in estimators.items()}


def run_cell(cell: Cell) -> tuple[Cell, Summary]:
    """The draws depend on the cell alone, not on the order of the work or the number of cores."""
    group, law, covariance, n, p, draws, seed = cell
    rng = np.random.default_rng([seed, list(LAWS).index(law), COVARIANCES.index(covariance), n, p])
    size = max(1, BATCH_ENTRIES // (p * max(n, p)))
    batches = []
    with blas():
        for done in range(0, draws, size):
            sample = draw(rng, law, covariance, min(size, draws - done), n, p)
            if group == "time":
                batches.append(_seconds(sample.X))
            elif group == "losses":
                batches.append(whole_losses(sample))
            else:
                batches.append(excess_losses(sample, group))
    values = {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}
    summary: Summary = {}
    for name, found in values.items():
        found = found[~np.isnan(found)]
        if len(found) > 1:
            summary[name] = [float(found.mean()), _standard_error(found), len(found)]
    for name in RIVALS if group == "linear" else ():
        rival = values[name]
        ours = values["LW_u"]
        error = _standard_error(rival / rival.mean() - ours / ours.mean()) / np.log(10)
        summary[f"log10({name}/LW_u)"] = [float(np.log10(rival.mean() / ours.mean())), error, draws]
    return cell, summary
