"""The comparison as text and as a picture."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .lead import interval
from .panel import rows_a_year
from .walk import Period, Result


def still_assets(returns: pd.DataFrame, periods: list[Period]) -> list[str]:
    """Those that may be halted, or delisted with their last price repeated."""
    still = set()
    for period in periods:
        recent = returns.iloc[period.past, period.assets].tail(21)
        still.update(recent.columns[recent.fillna(0).eq(0).all()])
    return sorted(map(str, still))


def describe(source: str, returns: pd.DataFrame, periods: list[Period]) -> None:
    held = [len(period.assets) for period in periods]
    first, last = returns.index[periods[0].future][0], returns.index[periods[-1].future][-1]
    print(f"{source}: {len(returns):,} rows, {rows_a_year(returns.index):.0f} a year.")
    print(f"{len(periods)} rebalances from {first:%Y-%m-%d} to {last:%Y-%m-%d},", end=" ")
    print(f"holding {min(held)} to {max(held)} of {returns.shape[1]} assets.")
    i, j = np.unravel_index(np.nanargmax(returns.abs().to_numpy()), returns.shape)
    print(f"The largest move is {returns.iat[i, j]:+.1%}:", end=" ")
    print(f"{returns.columns[j]} on {returns.index[i]:%Y-%m-%d}.", flush=True)
    if still := still_assets(returns, periods):
        print("Held after 21 rows without a move, which flatters volatility:", ", ".join(still))


def _by_peer(results: list[Result]) -> dict[str, list[Result]]:
    peers: dict[str, list[Result]] = {}
    for result in results:
        if result.library != "lwfast":
            peers.setdefault(result.library, []).append(result)
    return peers


def shortlist(results: list[Result]) -> dict[str, Result]:
    """All of ours, and each peer's first setting and its best, which is starred."""
    chosen = {f"lwfast {each.setting}": each for each in results if each.library == "lwfast"}
    for library, grid in _by_peer(results).items():
        best = min(grid, key=lambda result: result.volatility)
        for result in (grid[0], best):
            chosen[f"{library} {result.setting}{' *' if result is best else ''}"] = result
    return chosen


def recommended(results: list[Result]) -> Result | None:
    """The last of ours, which is the forecast unless that failed."""
    return next((each for each in results[::-1] if each.library == "lwfast"), None)


def print_lead(results: list[Result]) -> None:
    ours, peers = recommended(results), [each for each in results if each.library != "lwfast"]
    if ours is not None and peers:
        best = min(peers, key=lambda result: result.volatility)
        low, high = interval(ours.gains, best.gains)
        print(f"\nThe lead in volatility of lwfast {ours.setting}\nover", end=" ")
        print(
            f"{best.library} {best.setting}: {100 * (best.volatility - ours.volatility):.2f}",
            end=" ",
        )
        print(f"points, with a 95% interval of {100 * low:.2f} to {100 * high:.2f}.")


def print_table(chosen: dict[str, Result], results: list[Result]) -> None:
    width = max(map(len, chosen))
    print(
        f"\n{'':{width}}  volatility  likelihood  turnover  realised/predicted  held out  seconds"
    )
    for name, result in chosen.items():
        held_out = "" if np.isnan(result.held_out_ratio) else f"{result.held_out_ratio:.2f}"
        print(
            f"{name:{width}}{result.volatility:12.2%}{result.likelihood:12.4f}"
            f"{result.turnover:10.2f}{result.risk_ratio:20.2f}{held_out:>10}{result.seconds:9.2f}"
        )
    print("\nLower volatility and turnover are better, and higher likelihood. Realised over")
    print("predicted risk should be 1; 'held out' is that ratio when held_out_variance predicts.")
    if peers := _by_peer(results):
        print("* The lowest volatility, in hindsight, of these settings:")
    for library, grid in peers.items():
        print(f"  {library}:", ", ".join(f"{r.setting} ({r.volatility:.2%})" for r in grid))


def _draw_risk(axes: Any, result: Result) -> None:
    year = rows_a_year(result.gains.index)
    rows = max(2, round(year / 4))
    realised = result.gains.rolling(rows, center=True).std()
    axes.plot(100 * year**0.5 * realised, color="0.4", label=f"realised, over {rows} rows")
    labels = {"held out": "held_out_variance", "estimate": "portfolio_variance"}
    for name, variances in result.predicted.dropna(axis=1).items():
        axes.plot(100 * (year * variances) ** 0.5, label=labels[name])
    axes.set(title=f"Predicted and realised risk: lwfast {result.setting}", ylim=0)
    axes.set_ylabel("volatility, % a year")
    axes.legend()


def draw(chosen: dict[str, Result], path: Path) -> None:
    if not find_spec("matplotlib"):
        print("\nFor a picture, install matplotlib.")
        return
    from matplotlib.figure import Figure

    heights = 1.4 + 0.32 * len(chosen), 3.2
    figure = Figure((11, sum(heights)), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=heights)
    if ours := recommended(list(chosen.values())):
        _draw_risk(bottom.subplots(), ours)
    table = pd.DataFrame(list(chosen.values()), list(chosen))
    columns = {
        "volatility, % a year": 100 * table["volatility"],
        "log likelihood": table["likelihood"],
        "turnover": table["turnover"],
        "realised / predicted risk": table["risk_ratio"],
    }
    colours = np.where(table["library"] == "lwfast", "tab:blue", "tab:orange")
    panels = top.subplots(1, len(columns), sharey=True)
    for axes, (label, values) in zip(panels, columns.items(), strict=True):
        axes.scatter(values, table.index, c=colours, zorder=2)
        axes.set_xlabel(label)
        axes.locator_params(axis="x", nbins=3)
        axes.grid(axis="y", color="0.9")
    held_out = panels[-1].scatter(table["held_out_ratio"], table.index, marker="x", zorder=2)
    panels[-1].legend([held_out], ["held out"], loc="lower left", fontsize=8)
    panels[0].invert_yaxis()
    top.suptitle("Minimum variance, out of sample (* a peer's best setting, in hindsight)")
    figure.savefig(path, dpi=90)
    print(f"\nsaved {path}")
