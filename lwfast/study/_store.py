"""Finished cells, saved so that a run can resume. docs/study.md has the format."""

import json
from pathlib import Path

from lwfast._lib.formats import check_format
from lwfast.study._cells import Cell, Summary

FORMAT = 1


class Store:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.results: dict[Cell, Summary] = {}
        text = path.read_bytes() if path.exists() else b""
        *lines, self.unfinished = text.split(b"\n")  # a run that was killed may leave half a line
        for number, line in enumerate(lines, 1):
            try:
                record = json.loads(line)
                known = record["format"] <= FORMAT
                if known:
                    self.results[Cell(**record["cell"])] = record["results"]
            except (ValueError, KeyError, TypeError) as error:
                raise ValueError(f"line {number} of {path} is damaged: delete that line") from error
            check_format(record, FORMAT, "study")

    def add(self, cell: Cell, summary: Summary) -> None:
        record = {"format": FORMAT, "cell": cell._asdict(), "results": summary}
        with self.path.open("ab") as file:
            if self.unfinished:
                file.truncate(file.tell() - len(self.unfinished))
                self.unfinished = b""
            file.write(json.dumps(record).encode() + b"\n")
        self.results[cell] = summary
