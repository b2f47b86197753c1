"""The endings by which recordings are known in a folder or an archive."""

from pathlib import Path

USUAL = (".hea", ".c3d", ".csv", ".tsv", ".txt", ".trc", ".sgr")
OCCASIONAL = (
    ".mot",
    ".sto",
    ".forces",
    ".asc",
    ".asf",
    ".xlsx",
    ".xls",
    ".parquet",
    ".xdf",
    ".zip",
)
"""Files that end so lie beside recordings as often as they are one: joint angles, or notes."""
_BINARY = (".hea", ".c3d", ".sgr", ".xlsx", ".xls", ".parquet", ".xdf", ".zip")


def ends_in(path: Path, suffixes: tuple[str, ...]) -> bool:
    """Hidden files, a workbook's lock and labels never do."""
    name = path.name.lower().removesuffix(".gz")
    beside = name.startswith((".", "~$")) or name.endswith((".labels.csv", ".spans.csv"))
    return name.endswith(suffixes) and not beside


def is_text(path: Path) -> bool:
    return ends_in(path, USUAL + OCCASIONAL) and not ends_in(path, _BINARY)
