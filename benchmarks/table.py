"""Print the side-by-side tables: how many times as fast as its peer each lwfast call is."""

import argparse
import platform
import re
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

from suite.registry import RACES
from suite.timing import run
from threadpoolctl import threadpool_info

from lwfast._kernels.runtime import instruction_set
from lwfast._lib.threads import usable_cores

DOCS = Path(__file__).parents[1] / "docs"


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
    for panel, title in zip(panels, ("One window", "`rolling`, window 252"), strict=True):
        rows = {
            name.split("`")[1]: cells
            for (table, name), cells in ratios.items()
            if table.startswith(title) and re.match(r"\S+ against (a loop of )?`ledoit[^,]*$", name)
        }
        for place, (name, cells) in enumerate(rows.items()):
            x = [i + 0.28 * (place - 1) for i in range(len(cells))]
            labels = [f"{r:.1f}" if r < 10 else f"{float(f'{r:.3g}'):.0f}" for r in cells.values()]
            panel.bar_label(panel.bar(x, cells.values(), 0.28, label=name), labels, size=8)
            panel.set_xticks(range(len(cells)), cells, size=8)
        panel.set(title=title.replace("`", ""), yscale="log", ylim=(1, 2e4))
        panel.legend(frameon=False, fontsize=8, loc="upper left", ncols=3)
    panels[0].set_ylabel("times as fast as scikit-learn")
    figure.savefig(DOCS / "figures" / "speed.png", dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", default="", help="a regular expression for the rows")
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument(
        "--write", action="store_true", help="update docs/performance.md and its chart"
    )
    arguments = parser.parse_args()
    if arguments.write and arguments.only:
        parser.error("--write needs every row")
    lines, ratios = [], {}

    def emit(line: str) -> None:
        lines.append(line)
        print(line, flush=True)

    emit(f"{machine()} Medians over {arguments.rounds} rounds.")
    for table, rows in RACES.items():
        rows = {name: r for name, r in rows.items() if re.search(arguments.only, f"{table} {name}")}
        if rows:
            columns = list(next(iter(rows.values())))
            emit(f"\n### {table}\n\n| | {' | '.join(columns)} |\n|---|{'--:|' * len(columns)}")
        for name, cells in rows.items():
            found = {label: run(make(), arguments.rounds) for label, make in cells.items()}
            ratios[table, name] = {label: outcome.ratio for label, outcome in found.items()}
            shown = (
                f"**{float(f'{o.ratio:.3g}'):g}** ({duration(o.ours)})" for o in found.values()
            )
            emit(f"| {name} | {' | '.join(shown)} |")
    if arguments.write:
        page = DOCS / "performance.md"
        before, _, after = re.split(r"<!-- /?tables -->", page.read_text("utf-8"))
        body = "\n".join(lines)
        page.write_text(f"{before}<!-- tables -->\n{body}\n<!-- /tables -->{after}", "utf-8")
        draw(ratios)


if __name__ == "__main__":
    main()
