"""Print the side-by-side tables: how many times as fast as its peer each lwfast call is."""

import argparse
import os
import re
import warnings

import pages
from suite import machine
from suite.registry import RACES
from suite.timing import Outcome, run

from lwfast import DataWarning
from lwfast._kernels.runtime import instruction_set

ROUNDS = 5


def cell(outcome: Outcome) -> str:
    unit, name = (1e-6, "µs") if outcome.ours < 1e-3 else (1e-3, "ms")
    ratio, time = (float(f"{value:.3g}") for value in (outcome.ratio, outcome.ours / unit))
    return f"**{ratio:g}** ({time:g} {name})"


def measure(table: str, names: list[str], rounds: int) -> tuple[list[str], dict[str, str]]:
    """The table's head, and a line for each of these rows. They are printed as they come."""
    columns = list(RACES[table][names[0]])
    corner = machine.kernels() + ("" if rounds == ROUNDS else f"; {rounds} rounds")
    head = [f"| {corner} | {' | '.join(columns)} |", f"|---|{'--:|' * len(columns)}"]
    print(f"\n### {table}\n", *head, sep="\n", flush=True)
    lines = {}
    for name in names:
        cells = [cell(run(make(), rounds)) for make in RACES[table][name].values()]
        lines[name] = f"| {name} | {' | '.join(cells)} |"
        print(lines[name], flush=True)
    return head, lines


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", default="", help="a regular expression for the rows")
    parser.add_argument("--rounds", type=int, default=ROUNDS)
    parser.add_argument("--write", action="store_true", help="update the manual's tables")
    arguments = parser.parse_args()

    held_back = machine.why_held_back(instruction_set(), machine.blas_libraries(), os.environ)
    if held_back and arguments.write:
        parser.error(f"the peers are held back, so no table is written. {held_back}")
    rows = [(table, name) for table in RACES for name in RACES[table]]
    rows = [row for row in rows if re.search(arguments.only, " ".join(row))]
    if arguments.write:  # a table is renewed whole, since it has one record of the kernels
        matching = {table for table, _ in rows}
        rows = sorted(row for row in pages.shown_rows() if row[0] in matching)
    if not rows:
        parser.error(f"no row matches {arguments.only!r}")

    warnings.simplefilter("ignore", DataWarning)  # the real panel has stale prices
    print(machine.description())
    if held_back:
        print(f"The peers are held back, so these figures flatter lwfast. {held_back}.")
    for table in dict.fromkeys(table for table, _ in rows):
        names = [name for name in RACES[table] if (table, name) in rows]
        head, lines = measure(table, names, arguments.rounds)
        if arguments.write:  # as each ends, so that an interrupted run keeps them
            pages.write(table, head, lines)


if __name__ == "__main__":
    main()
