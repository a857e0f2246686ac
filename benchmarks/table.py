"""Print the side-by-side tables: how many times as fast as its peer each lwfast call is."""

import argparse
import platform
import re
import warnings
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

from suite.races import BACKTEST, ONE_WINDOW
from suite.registry import RACES
from suite.timing import run
from threadpoolctl import threadpool_info

from lwfast import DataWarning
from lwfast._kernels.runtime import instruction_set
from lwfast._lib.threads import usable_cores

DOCS = Path(__file__).parents[1] / "docs"
PAGES = [DOCS / "performance.md", DOCS.parent / "README.md"]
ROUNDS = 5
#: The tables in the chart, and the titles of their panels.
DRAWN = {ONE_WINDOW: "One window", BACKTEST: "rolling, window 252"}


def duration(seconds: float) -> str:
    unit, name = (1e-6, "µs") if seconds < 1e-3 else (1e-3, "ms")
    return f"{float(f'{seconds / unit:.3g}'):g} {name}"


def machine() -> str:
    processor = platform.processor()
    with suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "scikit-learn"))
    blas = {
        f"{i['internal_api']} {i['version']}" for i in threadpool_info() if i["user_api"] == "blas"
    }
    return (
        f"{processor}, {usable_cores()} cores, {instruction_set()} kernels; {platform.system()}; "
        f"Python {platform.python_version()}, {packages}, {', '.join(sorted(blas))}."
    )


def draw(ratios: dict[tuple[str, str], dict[str, float]]) -> None:
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(1, 2, figsize=(9, 3.2), sharey=True, layout="constrained")
    for panel, (drawn, title) in zip(panels, DRAWN.items(), strict=True):
        rows = {
            name.split("`")[1]: cells
            for (table, name), cells in ratios.items()
            if table == drawn and re.match(r"\S+ against (a loop of )?`ledoit[^,]*$", name)
        }
        for place, (name, cells) in enumerate(rows.items()):
            x = [i + 0.28 * (place - 1) for i in range(len(cells))]
            labels = [f"{r:.1f}" if r < 10 else f"{float(f'{r:.3g}'):.0f}" for r in cells.values()]
            panel.bar_label(panel.bar(x, cells.values(), 0.28, label=name), labels, size=8)
            panel.set_xticks(range(len(cells)), cells, size=8)
        panel.set(title=title, yscale="log", ylim=(1, 2e4))
        panel.legend(frameon=False, fontsize=8, loc="upper left", ncols=3)
    panels[0].set_ylabel("times as fast as scikit-learn")
    figure.savefig(DOCS / "figures" / "speed.png", dpi=100)


def _place(table: str) -> re.Pattern[str]:
    """A page shows a table by naming it in a comment. The table's lines follow."""
    return re.compile(rf"(<!-- table: {re.escape(table)} -->\n\n)(?:\|.*\n)*")


def is_published(table: str) -> bool:
    return any(_place(table).search(page.read_text("utf-8")) for page in PAGES)


def write(table: str, lines: list[str]) -> None:
    text = "".join(f"{line}\n" for line in lines)
    for page in PAGES:
        updated = _place(table).sub(lambda found: found[1] + text, page.read_text("utf-8"))
        page.write_text(updated, "utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", default="", help="a regular expression for the rows")
    parser.add_argument("--rounds", type=int, default=ROUNDS)
    parser.add_argument("--write", action="store_true", help="update the manual's tables")
    arguments = parser.parse_args()
    chosen = {
        table: rows
        for table, every in RACES.items()
        if (rows := {n: r for n, r in every.items() if re.search(arguments.only, f"{table} {n}")})
    }
    if arguments.write:
        chosen = {table: rows for table, rows in chosen.items() if is_published(table)}
    if not chosen:
        parser.error(f"no row matches {arguments.only!r}")
    if arguments.write and any(len(rows) < len(RACES[table]) for table, rows in chosen.items()):
        parser.error("--write needs whole tables")
    ratios = {}
    warnings.simplefilter("ignore", DataWarning)  # the real panel has stale prices
    print(machine())
    for table, rows in chosen.items():
        columns = list(next(iter(rows.values())))
        corner = "" if arguments.rounds == ROUNDS else f"{arguments.rounds} rounds"
        lines = [f"| {corner} | {' | '.join(columns)} |"]
        lines.append(f"|---|{'--:|' * len(columns)}")
        print(f"\n### {table}\n", *lines, sep="\n", flush=True)
        for name, cells in rows.items():
            found = {label: run(make(), arguments.rounds) for label, make in cells.items()}
            ratios[table, name] = {label: outcome.ratio for label, outcome in found.items()}
            shown = (
                f"**{float(f'{o.ratio:.3g}'):g}** ({duration(o.ours)})" for o in found.values()
            )
            lines.append(f"| {name} | {' | '.join(shown)} |")
            print(lines[-1], flush=True)
        if arguments.write:  # as each ends, so that an interrupted run keeps them
            write(table, lines)
    if arguments.write and set(DRAWN) <= set(chosen):
        draw(ratios)


if __name__ == "__main__":
    main()
