"""Draws the manual's pictures. Needs the test extra and Chromium."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from playwright.sync_api import sync_playwright

from firmware_sim.walker import Walker
from streamgait import load_model
from streamgait.analysis.toe_cycle import MARGIN_S, PEAK_NAMES, filtered_cycle, find_peaks
from streamgait.training.desai import plot_shapelets

DOCS = Path(__file__).parent


def toe_acceleration() -> None:
    walker = Walker(sensors=["markers"], rate_hz=100)
    steps, height_mm = walker.steps("left", 5), walker.read(5).values[:, 2]
    start, stop = np.round(steps.toe_offs_s[1:3] * 100).astype(int)
    acceleration = np.pad(np.diff(height_mm / 1000, 2), 1) * 100**2
    cycle = filtered_cycle(acceleration[start - round(MARGIN_S * 100) : stop], 100)
    percent = 100 * np.arange(len(cycle)) / len(cycle)
    figure = Figure(figsize=(7, 4), layout="constrained")
    above, below = figure.subplots(2, sharex=True, height_ratios=[1, 2])
    above.plot(percent, height_mm[start:stop], color="#0072b2")
    below.plot(percent, cycle, color="#0072b2")
    peaks = find_peaks(cycle, steps.strikes_s[2] * 100 - start)
    for name, peak in zip(PEAK_NAMES, peaks, strict=True):
        below.plot(percent[peak], cycle[peak], "o", color="#d55e00")
        below.annotate(name, (percent[peak], cycle[peak]), (7, 0), textcoords="offset points")
    above.set(ylabel="height (mm)")
    below.set(xlabel="cycle from toe off (%)", ylabel="acceleration (m/s²)")
    below.margins(y=0.12)
    figure.savefig(DOCS / "toe-acceleration.png", dpi=90)


def dashboard() -> None:
    command = [sys.executable, "-m", "streamgait", "demo", "--seconds", "30", "--web", "0"]
    with (
        subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as demo,
        sync_playwright() as playwright,
    ):
        address = next(line for line in demo.stderr or () if b"dashboard at" in line).split()[-1]
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1100, "height": 800})
        page.goto(address.decode())
        page.wait_for_timeout(27_000)
        page.screenshot(path=DOCS / "dashboard.png", full_page=True)


if __name__ == "__main__":
    toe_acceleration()
    plot_shapelets(load_model("shapelets"), DOCS / "shapelets.png")
    dashboard()
