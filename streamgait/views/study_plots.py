"""The figure of `streamgait symmetry`: ROC curves, the component sweep, and the mean curves."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib.figure import Figure
from sklearn.metrics import roc_curve

from streamgait._util.atomic_write import write_atomically
from streamgait.events import Stance
from streamgait.training.symmetry import Patterns, Separation
from streamgait.views.figures import draw_mean_curves

_COLOURS = ("#000000", "#56b4e9", "#009e73", "#e69f00", "#cc79a7", "#0072b2")


def draw_study(
    path: Path,
    patterns: Patterns,
    results: Mapping[str, Separation],
    sweep: Mapping[int, Mapping[int, float]],
    stances: Sequence[Stance],
) -> None:
    figure = Figure(figsize=(14, 4.4), layout="constrained")
    roc, components, curves = figure.subplots(1, 3)
    for (name, result), colour in zip(results.items(), _COLOURS, strict=False):
        roc.plot(
            *roc_curve(patterns.is_left, result.scores)[:2],
            color=colour,
            label=f"{name}: {result.area:.2f}",
        )
    roc.axline((0, 0), (1, 1), color="grey", linestyle=":")
    roc.set(
        title="Telling left from right", xlabel="right taken for left", ylabel="left taken for left"
    )
    for (degree, areas), colour in zip(sweep.items(), _COLOURS, strict=False):
        components.plot(
            list(areas), list(areas.values()), "o-", color=colour, label=f"degree {degree}"
        )
    components.axhline(0.5, color="grey", linestyle=":")
    components.set(
        title="Kernel PCA components", xlabel="components", ylabel="ROC area", ylim=(0.2, 1.02)
    )
    draw_mean_curves(curves, stances)
    unit = "body weights" if stances[0].calibrated else "each sensor's own scale"
    curves.set(title="Mean force through stance", xlabel="stance (%)", ylabel=f"force ({unit})")
    for axes in figure.axes:
        axes.legend(fontsize=8)
    figure.savefig(picture := io.BytesIO(), format=Path(path).suffix[1:] or None, dpi=110)
    write_atomically(path, picture.getvalue())
