"""What some makers' text files mean without saying so."""

import re

from streamgait.recordings.text.layout import Layout


def with_dialect(layout: Layout) -> Layout:
    title = " ".join(layout.header[0]) if layout.header else ""
    if not layout.header and len(layout.names) == 19:
        _gaitpdb(layout)
    elif title.startswith("PathFileType"):
        _trc(layout)
    elif title.startswith("TARGET::"):
        _visual3d_target(layout)
    elif len(layout.header) > 1 and any("::" in cell for cell in layout.header[-2]):
        _loadsol(layout)
    elif "Physilog" in title:
        layout.format = "Physilog"
    elif any(row[0].startswith("Sensor insoles") for row in layout.header):
        layout.format = "Moticon OpenGo"
    return layout


def _gaitpdb(layout: Layout) -> None:
    """PhysioNet's Gait in Parkinson's Disease: time, eight sensors a foot, then both totals."""
    sides = ("left", "right")
    sensors = [f"{side} force {number} [N]" for side in sides for number in range(1, 9)]
    layout.names = ["time [s]", *sensors, *(f"{side} total force [N]" for side in sides)]
    layout.format = "gaitpdb"


def _trc(layout: Layout) -> None:
    """OpenSim: the second and third lines are keys and values, which give the markers' unit."""
    facts = dict(zip(*layout.header[1:3], strict=False)) if len(layout.header) > 3 else {}
    if unit := facts.get("Units"):
        layout.names[1:] = ["Time [s]", *(f"{name} [{unit}]" for name in layout.names[2:])]
    layout.format = "OpenSim TRC"


def _visual3d_target(layout: Layout) -> None:
    """One marker, whose empty cells show only by the eight spaces that stand for each tab."""
    layout.names = ["File", "Frame", "X", "Y", "Z", "Reliability"]
    layout.separator, layout.tab, layout.first_line = "\t", " " * 8, 2
    layout.format = "marker export"


def _loadsol(layout: Layout) -> None:
    """Columns are named SERIAL-L::zone, and a dropout is written as 0 N with the zones at -1."""
    names = []
    for column, (cell, below) in enumerate(zip(*layout.header[-2:], strict=False)):
        unit = "".join(re.findall(r"\[.*\]", below))
        if not (match := re.fullmatch(r".*-([LR])(?:::(.*))?", cell)):
            names.append(below)
        elif match[2] is None:
            names.append(f"{match[1]} force {unit}")
            layout.dropouts[column] = column - 1
        else:
            names.append(f"{match[1]} {match[2]}{' force' * below.startswith('Force')} {unit}")
    if layout.dropouts:
        layout.names[: len(names)] = names
        layout.format = "loadsol"
