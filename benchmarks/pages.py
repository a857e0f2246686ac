"""The manual's tables of speed. A page shows some rows of a table, under a comment that names it.

To show another row, add a line that has only its name. `table.py --write` fills it in.
"""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "docs" / "performance.md", ROOT / "README.md"]
#: A comment, and the table's lines, of which the first two are its head.
TABLE = re.compile(r"<!-- table: (.*) -->\n\n((?:\|.*\n)+)")


def _row_names(lines: str) -> list[str]:
    return [line.split("|")[1].strip() for line in lines.splitlines()[2:]]


def shown_rows() -> set[tuple[str, str]]:
    """The table and the name of each row that some page shows."""
    tables = [found for page in PAGES for found in TABLE.findall(page.read_text("utf-8"))]
    return {(table, name) for table, lines in tables for name in _row_names(lines)}


def write(table: str, head: list[str], rows: dict[str, str]) -> None:
    """Renew it wherever it is shown, from a line for each row's name."""

    def renewed(found: re.Match[str]) -> str:
        if found[1] != table:
            return found[0]
        lines = [*head, *(rows[name] for name in _row_names(found[2]))]
        return f"<!-- table: {table} -->\n\n" + "".join(f"{line}\n" for line in lines)

    for page in PAGES:
        page.write_text(TABLE.sub(renewed, page.read_text("utf-8")), "utf-8")
