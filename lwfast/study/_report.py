"""A figure as a picture and as a table."""

import csv
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from lwfast.study._cells import Cell, Summary
from lwfast.study._figures import Panel

Results = dict[Cell, Summary]

LAW_NAMES = {"gaussian": "Gaussian", "mixed": "t(15) and t(8.5)"}
#: Colour and line style. An estimator without one is in the tables alone.
STYLES = {
    "LW_u": ("black", "-"),
    "LW_likelihood": ("crimson", "-"),
    "LW_r": ("tab:blue", "-"),
    "LW_m": ("tab:cyan", ":"),
    "LW_s": ("tab:green", "-"),
    "LW_ex": ("tab:gray", "--"),
    "OAS": ("tab:orange", "-"),
    "SC": ("tab:olive", "--"),
    "EC": ("tab:brown", "--"),
    "LW_an": ("tab:pink", "-."),
    "QIS": ("tab:purple", "-."),
    "GIS": ("tab:red", "-."),
    "Ty": ("navy", "--"),
    "SRTy": ("teal", "--"),
    "AhG": ("goldenrod", ":"),
    "AhS": ("darkviolet", ":"),
    "Ah2": ("deeppink", ":"),
    "GLasso": ("lime", "--"),
    "MinCovDet": ("darkred", "--"),
    "EllipticEnvelope": ("salmon", ":"),
}


def write_table(path: Path, results: Results) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file)
        table.writerow(
            ["group", "law", "covariance", "n", "p", "quantity", "mean", "standard_error", "draws"]
        )
        for cell, summary in results.items():
            table.writerows([*cell[:5], name, *figures] for name, figures in summary.items())


def _draw_grid(axes: Any, panel: Panel, results: Results) -> None:
    side = sorted({cell.n for cell in results})
    name = f"log10({panel.rival}/LW_u)"
    values = np.reshape([summary[name][0] for summary in results.values()], (len(side), -1))
    limit = np.abs(values).max()
    mesh = axes.pcolormesh(side, side, values, cmap="RdBu", vmin=-limit, vmax=limit)
    if values.min() < 0 < values.max() and len(side) > 1:
        axes.contour(side, side, values, [0], colors="black", linewidths=0.6)
    axes.figure.colorbar(mesh, label=f"{name}, loss above LW_op")
    axes.set(xlabel="p", ylabel="n")


def _draw_curves(axes: Any, panel: Panel, results: Results) -> None:
    means = []
    for name, (colour, line) in STYLES.items():
        key = f"{name} {panel.loss}" if panel.loss else name
        points = [(cell.n, *found[key][:2]) for cell, found in results.items() if key in found]
        if points and any(mean for _, mean, _ in points):
            n, mean, error = np.transpose(points)
            width = 2.2 if name == "LW_u" else 1.2
            axes.errorbar(
                n, mean, error, color=colour, ls=line, lw=width, elinewidth=0.6, label=name
            )
            means.extend(mean)
    if panel.loss:
        axes.set(xlabel="n", ylabel=f"{panel.loss} loss", ylim=(0, None))
        return
    if min(means) > 0:
        axes.set(yscale="log", ylim=(min(means) / 2, max(means) * 2))
    else:  # a nonlinear estimator can beat the best linear one
        axes.set_yscale("symlog", linthresh=1e-3)
    axes.set(xlabel="n", ylabel="seconds" if panel.kind == "time" else "loss above LW_op")


def draw_figure(path: Path, title: str, panels: list[tuple[Panel, Results]]) -> None:
    columns = min(len(panels), 5)
    rows = len(panels) // columns
    figure = Figure((4.2 * columns + 1.6, 3.9 * rows), layout="constrained")
    legend: dict[str, Any] = {}
    for axes, (panel, results) in zip(
        figure.subplots(rows, columns, squeeze=False).flat, panels, strict=True
    ):
        (_draw_grid if panel.kind == "grid" else _draw_curves)(axes, panel, results)
        law = LAW_NAMES.get(panel.law, f"t({panel.law[1:]})")
        ratio = f", p/n = {panel.ratio:g}" if panel.ratio else ""
        axes.set_title(f"{law}, {panel.covariance.capitalize()} Σ{ratio}", size=10)
        handles, names = axes.get_legend_handles_labels()
        legend |= dict(zip(names, handles, strict=True))
    if legend:
        figure.legend(
            legend.values(), legend, loc="outside right center", fontsize=8, frameon=False
        )
    figure.suptitle(title, size=10)
    figure.savefig(path, dpi=90)
