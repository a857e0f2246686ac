"""Reproduce Figures 1 to 11 of Oriol and Miot, "Ledoit-Wolf linear shrinkage with unknown mean".

Finished work is saved as it goes, so the same command resumes an interrupted run.
"""

import argparse
import multiprocessing
import signal
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from lwfast._lib.optional import needs
from lwfast._lib.threads import await_result, usable_cores

with needs("study", "lwfast.study"):
    from tqdm import tqdm

    from lwfast.study._cells import Cell, Summary, run_cell
    from lwfast.study._figures import FIGURES, PAPER, Effort
    from lwfast.study._report import draw_figure, write_table
    from lwfast.study._store import Store

#: A pool refuses more processes there, since Windows can wait for only so many.
MOST_ON_WINDOWS = 61


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m lwfast.study", description=__doc__)
    add = parser.add_argument
    add(
        "--figure",
        nargs="+",
        choices=FIGURES,
        default=list(FIGURES),
        metavar="F",
        help="1 to 11; identity or wishart for every law at every ratio; likelihood for that rule "
        "beside u (default: all)",
    )
    add("--output", type=Path, default=Path("study-results"), help="default: %(default)s")
    effort = parser.add_mutually_exclusive_group().add_argument
    effort("--paper", action="store_true", help="10,000 draws, and 100 for the slow estimators")
    effort("--draws", type=int, help="this many draws, and at most 100 for the slow estimators")
    add("--grid-step", type=int, default=2, help="of n and p, from 5 to 100 (default: 2)")
    add("--seed", type=int, default=0)
    add("--workers", type=int, default=usable_cores(), help="processes (default: every core)")
    return parser


def _compute(cells: list[Cell], workers: int) -> Iterator[tuple[Cell, Summary]]:
    # Timings come last, with the machine to themselves.
    shared = [cell for cell in cells if cell.group != "time"] if workers > 1 else []
    if sys.platform == "win32":
        workers = min(workers, MOST_ON_WINDOWS)
    context = multiprocessing.get_context("spawn")
    deaf = (signal.SIGINT, signal.SIG_IGN)
    with ProcessPoolExecutor(workers, context, signal.signal, deaf) as pool:
        try:
            futures = [pool.submit(run_cell, cell) for cell in shared]
            yield from map(await_result, futures)
        finally:
            pool.shutdown(cancel_futures=True)
    done = set(shared)
    yield from map(run_cell, (cell for cell in cells if cell not in done))


def main() -> None:
    parser = _parser()
    arguments = parser.parse_args()
    for name, least in (("draws", 2), ("grid_step", 1), ("seed", 0), ("workers", 1)):
        value = getattr(arguments, name)
        if value is not None and value < least:
            parser.error(f"--{name.replace('_', '-')} must be at least {least}")
    effort = PAPER if arguments.paper else Effort()
    if k := arguments.draws:
        effort = Effort(k, k, k, min(k, PAPER.slow), min(k, PAPER.time))
    effort = effort._replace(grid_step=arguments.grid_step, seed=arguments.seed)
    try:
        arguments.output.mkdir(parents=True, exist_ok=True)
        store = Store(arguments.output / "cells.jsonl")
    except (OSError, ValueError) as error:
        parser.error(str(error))

    figures = {
        name: [(panel, panel.cells(effort)) for panel in FIGURES[name]] for name in arguments.figure
    }
    wanted = dict.fromkeys(
        cell for panels in figures.values() for _, cells in panels for cell in cells
    )
    missing = [cell for cell in wanted if cell not in store.results]
    computed = _compute(missing, arguments.workers)
    try:
        for cell, summary in tqdm(
            computed, initial=len(wanted) - len(missing), total=len(wanted), unit="cell"
        ):
            store.add(cell, summary)
    except KeyboardInterrupt:
        sys.exit("Interrupted. The same command resumes from here.")

    for name, panels in figures.items():
        found = [(panel, {cell: store.results[cell] for cell in cells}) for panel, cells in panels]
        everything = {cell: summary for _, results in found for cell, summary in results.items()}
        draws = ", ".join(dict.fromkeys(f"{cell.group} {cell.draws:,}" for cell in everything))
        path = arguments.output / f"figure-{name.zfill(2)}"
        write_table(path.with_suffix(".csv"), everything)
        draw_figure(path.with_suffix(".png"), f"Figure {name}. Draws: {draws}", found)
        print(f"wrote {path}.png and .csv")


if __name__ == "__main__":
    main()
