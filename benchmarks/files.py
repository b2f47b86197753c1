"""The commands on files: starting, reading, memory over a day, and the report."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import Any

import pandas as pd
import psutil

from benchmarks.common import Setting, best_s, table
from firmware_sim.walker import Walker
from streamgait import open_recording

COMMAND = [sys.executable, "-m", "streamgait"]


def run(setting: Setting) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        table("Starting", _starts(setting, folder))
        files = {hours: _write(folder / f"{hours}h.csv", hours) for hours in (1, 10, 24)}
        table(
            "detect on a CSV of two feet at 100 Hz",
            ({"hours": hours, **_measure("detect", path)} for hours, path in files.items()),
        )
        ours_s = best_s(lambda: sum(map(len, open_recording(files[10]).blocks())), 2)
        pandas_s = best_s(lambda: pd.read_csv(files[10]), 2)
        table(
            "Reading the 10-hour CSV",
            [
                {
                    "ours s": ours_s,
                    "pandas.read_csv s": pandas_s,
                    "our speed over pandas's": round(pandas_s / ours_s, 2),
                }
            ],
        )
        hour = _write(folder / "all.csv", 1, ("force", "markers"))
        rows = []
        for title, path in (("force", files[1]), ("force and markers", hour)):
            cost = _measure("report", path, "-o", folder / "walk.html")
            rows.append(
                {
                    "one hour of": title,
                    "seconds": cost["seconds"],
                    "page MB": round((folder / "walk.html").stat().st_size / 1e6, 2),
                }
            )
        table("report", rows)


def _write(path: Path, hours: int, sensors: tuple[str, ...] = ("force",)) -> Path:
    """One hour of walking, repeated."""
    block = Walker(rate_hz=100, sensors=sensors).read(3600)
    rows = pd.DataFrame(block.values).round(2).to_csv(header=False, index=False).splitlines()
    with path.open("w") as file:
        file.write(",".join(["time [s]", *block.channels]) + "\n")
        for hour in range(hours):
            file.writelines(f"{3600 * hour + at / 100:.2f},{row}\n" for at, row in enumerate(rows))
    return path


def _measure(*arguments: Any) -> dict[str, Any]:
    start_s, peak = time.perf_counter(), 0
    process = psutil.Popen(
        [*COMMAND, *map(str, arguments)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    while process.poll() is None:
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.02)
    if process.returncode:
        raise RuntimeError(f"streamgait {arguments[0]} failed")
    return {"seconds": round(time.perf_counter() - start_s, 1), "peak MB": round(peak / 1e6)}


def _first_line_s(python: str, cache: Path, *arguments: Any) -> float:
    start_s = time.perf_counter()
    env = os.environ | {"STREAMGAIT_CACHE": str(cache)}
    with subprocess.Popen(
        [python, "-P", *COMMAND[1:], *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=env,
    ) as process:
        if not (process.stdout and process.stdout.readline()):
            raise RuntimeError(f"streamgait {arguments[0]} printed nothing")
        took_s = time.perf_counter() - start_s
        process.terminate()
    return round(took_s, 2)


def _starts(setting: Setting, folder: Path) -> Iterator[dict[str, Any]]:
    record = setting.data / "gaitndd/control1.hea"
    cases: dict[str, list[Any]] = {
        "--help": ["--help"],
        "detect control1": ["detect", record],
        "run control1 --speed 0": ["run", record, "--speed", "0"],
    }
    for number, (title, arguments) in enumerate(cases.items()):
        pythons = {"": sys.executable, "reference: ": setting.reference}
        turns = [
            {
                whose: _first_line_s(python, folder / f"{whose[:1]}{number}", *arguments)
                for whose, python in pythons.items()
                if python
            }
            for _ in range(10)
        ]
        row: dict[str, Any] = {"seconds to the first line of": title}
        for whose, first_s in turns[0].items():
            later_s = median(turn[whose] for turn in turns[1:])
            row |= {f"{whose}first start": first_s, f"{whose}later": later_s}
        yield row
