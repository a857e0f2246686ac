"""Which cells make up each figure."""

from typing import NamedTuple

from lwfast.study._cells import Cell
from lwfast.study._draws import LAWS, PAPER_COVARIANCES
from lwfast.study._losses import LOSSES

RATIOS = (0.25, 0.5, 1, 2, 4)
#: The larger of n and p, along each convergence curve.
SIZES = (20, 40, 80, 120, 160)
SLOW_SIZES = SIZES[:3]


class Effort(NamedTuple):
    """Draws for each group of estimators, and the spacing of the (p, n) grid."""

    grid: int = 200
    linear: int = 600
    nonlinear: int = 30
    slow: int = 10
    time: int = 3
    grid_step: int = 2
    seed: int = 0

    @property
    def losses(self) -> int:
        """As many as for the nonlinear estimators, which also build each matrix."""
        return self.nonlinear


PAPER = Effort(10_000, 10_000, 10_000, 100, 100)


class Panel(NamedTuple):
    kind: str  # "time", "grid", "curves", "slow" or "losses"
    covariance: str
    law: str
    ratio: float = 0  # p / n
    rival: str = ""  # of LW_u, on a grid
    loss: str = ""  # which one a "losses" panel shows

    def cells(self, effort: Effort) -> list[Cell]:
        if self.kind == "grid":
            side = range(5, 101, effort.grid_step)
            wanted = [("linear", n, p, effort.grid) for n in side for p in side]
        else:
            groups = {"time": ["time"], "curves": ["linear", "nonlinear"], "losses": ["losses"]}
            wanted = [
                (
                    group,
                    round(size / max(self.ratio, 1)),
                    round(size * min(self.ratio, 1)),
                    getattr(effort, group),
                )
                for group in groups.get(self.kind, ["linear", "nonlinear", "slow"])
                for size in (SLOW_SIZES if self.kind == "slow" else SIZES)
            ]
        return [Cell(g, self.law, self.covariance, n, p, k, effort.seed) for g, n, p, k in wanted]


def _curves(covariance: str, ratio: float, *laws: str) -> list[Panel]:
    return [Panel("curves", covariance, law, ratio) for law in laws]


FIGURES = {
    "1": [Panel("time", "wishart", "gaussian", 0.5)],
    "2": [Panel("grid", "identity", law, rival="LW_m") for law in ("gaussian", "t8.5")],
    "3": _curves("identity", 1, "gaussian", "t8.5"),
    "4": _curves("identity", 1, "mixed", "t4.5"),
    "5": _curves("identity", 0.25, "gaussian", "t8.5"),
    "6": [Panel("slow", "identity", "mixed", 0.5)],
    "7": [Panel("grid", "wishart", "gaussian", rival=rival) for rival in ("LW_m", "LW_s")],
    "8": _curves("wishart", 4, "gaussian", "t8.5"),
    "9": _curves("wishart", 4, "mixed", "t4.5"),
    "10": _curves("wishart", 0.25, "t8.5", "t4.5"),
    "11": [Panel("slow", "wishart", "gaussian", 0.25), Panel("slow", "wishart", "mixed", 0.5)],
    # Every law at every ratio, of which the paper shows a selection.
    **{
        c: [panel for ratio in RATIOS for panel in _curves(c, ratio, *LAWS)]
        for c in PAPER_COVARIANCES
    },
    # Not in the paper.
    "likelihood": [Panel("losses", "factor", "t8.5", 2, loss=loss) for loss in LOSSES],
}
