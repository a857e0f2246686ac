"""The comparison as text and as a picture."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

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


def print_table(chosen: dict[str, Result], results: list[Result]) -> None:
    width = max(map(len, chosen))
    print(f"\n{'':{width}}  volatility  likelihood  turnover  realised/predicted  seconds")
    for name, result in chosen.items():
        print(
            f"{name:{width}}{result.volatility:12.2%}{result.likelihood:12.4f}"
            f"{result.turnover:10.2f}{result.risk_ratio:20.2f}{result.seconds:9.2f}"
        )
    print("\nLower volatility and turnover are better, and higher likelihood.")
    if peers := _by_peer(results):
        print("* The lowest volatility, in hindsight, of these settings:")
    for library, grid in peers.items():
        print(f"  {library}:", ", ".join(f"{r.setting} ({r.volatility:.2%})" for r in grid))


def draw(chosen: dict[str, Result], path: Path) -> None:
    if not find_spec("matplotlib"):
        print("\nFor a picture, install matplotlib.")
        return
    from matplotlib.figure import Figure

    figure = Figure((11, 1.4 + 0.32 * len(chosen)), layout="constrained")
    table = pd.DataFrame(list(chosen.values()), list(chosen))
    columns = {
        "volatility, % a year": 100 * table["volatility"],
        "log likelihood": table["likelihood"],
        "turnover": table["turnover"],
        "realised / predicted risk": table["risk_ratio"],
    }
    colours = np.where(table["library"] == "lwfast", "tab:blue", "tab:orange")
    panels = figure.subplots(1, len(columns), sharey=True)
    for axes, (label, values) in zip(panels, columns.items(), strict=True):
        axes.scatter(values, table.index, c=colours, zorder=2)
        axes.set_xlabel(label)
        axes.locator_params(axis="x", nbins=3)
        axes.grid(axis="y", color="0.9")
    panels[0].invert_yaxis()
    figure.suptitle("Minimum variance, out of sample (* a peer's best setting, in hindsight)")
    figure.savefig(path, dpi=90)
    print(f"\nsaved {path}")
