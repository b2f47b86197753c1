"""Writes a benchmark's table into the manual, wherever a page asks for it.

A page asks with a comment above a table's header: `<!-- TITLE -->`, or `<!-- TITLE :: PATTERN -->`
for only the rows that match. The header chooses the columns.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

PAGES = [Path(__file__).parents[1] / "docs" / name for name in ("accuracy.md", "speed.md")]
_REQUEST = re.compile(r"^(<!-- (.+?)(?: :: (.+))? -->\n)\| (.+) \|\n(?:\|.*\n)*", re.M)


def markdown(columns: Sequence[str], rows: Iterable[Mapping[str, str]]) -> str:
    lines = [columns, ["---"] * len(columns), *([row[key] for key in columns] for row in rows)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def write(title: str, rows: Sequence[Mapping[str, str]], pages: Iterable[Path] = PAGES) -> None:
    def refill(request: re.Match[str]) -> str:
        comment, wanted, pattern, header = request.groups("")
        if wanted != title:
            return request[0]
        columns = header.split(" | ")
        if lacking := [key for key in columns if key not in rows[0]]:
            raise SystemExit(f"{title}: no column {lacking[0]!r}; was a peer left out?")
        chosen = [row for row in rows if re.search(pattern, " | ".join(row.values()))]
        return comment + markdown(columns, chosen)

    for page in pages:
        page.write_text(_REQUEST.sub(refill, page.read_text("utf-8")), "utf-8")
