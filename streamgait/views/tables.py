"""Rows of results: a table on a terminal, and JSON Lines anywhere else."""

import json
import sys
from collections.abc import Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from streamgait.text_safety import printable

Rows = Sequence[Mapping[str, Any]]


def show(rows: Rows, title: str = "") -> None:
    if sys.stdout.isatty():
        print_table(rows, title)
    else:
        for row in rows:
            print(json.dumps(row), flush=True)


def print_table(rows: Rows, title: str = "") -> None:
    console = Console(width=None if sys.stdout.isatty() else 160)
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    columns = list(dict.fromkeys(key for row in rows for key in row))
    for column in columns:
        table.add_column(Text(column.replace("_", " ")), overflow="fold")
    for row in rows:
        table.add_row(*(Text(_cell(row.get(column))) for column in columns))
    if title:
        console.print(Text(printable(title), "bold"))
    console.print(table, "")


def _cell(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_cell, value))
    return (
        "-"
        if value is None
        else f"{value:.5g}"
        if isinstance(value, float)
        else printable(str(value))
    )
