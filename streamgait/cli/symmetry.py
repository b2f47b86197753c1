"""Test whether left and right force curves differ, in one walk or a cohort.

Wu's kernel PCA method runs beside five other classifiers. An ROC area of 0.5 means that the sides
cannot be told apart. Two insoles also differ, so read the differences in real units as well.
"""

import argparse
import logging
from pathlib import Path

from streamgait.cli import options
from streamgait.errors import UsageError, require_extra

log = logging.getLogger(__name__)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE")
    parser.add_argument(
        "-o",
        "--plot",
        type=Path,
        metavar="OUT.png",
        help="draw ROC curves, the component sweep and the mean curves (.png, .svg or .pdf)",
    )
    parser.add_argument(
        "--permutations",
        type=options.count,
        default=99,
        metavar="N",
        help="for each p-value (default: 99)",
    )
    parser.add_argument(
        "--seed", type=options.seed, default=0, help="for permutations and intervals (default: 0)"
    )
    parser.add_argument(
        "--weight",
        type=options.positive,
        metavar="KG",
        help="one walker's body mass (default: estimated)",
    )
    options.add_person(parser)
    options.add_model(parser)
    options.add_hints(parser)


def execute(arguments: argparse.Namespace) -> int:
    require_extra("train", "sklearn", "matplotlib")
    from streamgait._util.progress import progress_bar
    from streamgait.analysis.settings import Analysis
    from streamgait.channels import GRAVITY_M_S2
    from streamgait.recordings import find_recordings
    from streamgait.training import symmetry
    from streamgait.training.data.walks import load_walk
    from streamgait.views.formatting import show
    from streamgait.views.study_plots import draw_study

    hints = options.hints_from(arguments)
    files = find_recordings(arguments.files, hints=hints)
    if arguments.plot:
        options.check_picture(arguments.plot)
    analysis = Analysis(weight_n=arguments.weight and arguments.weight * GRAVITY_M_S2, details=True)
    walks = (load_walk(file, hints, arguments.person, labelled=False) for file in files)
    people = symmetry.stances_by_person(walks, arguments.model, analysis)
    if arguments.weight and people[1:]:
        raise UsageError("--weight is for one walker; in a cohort, each weight is estimated")
    if not all(stances[0].calibrated for stances in people):
        log.info("force is not in newtons, so load cannot be compared; timing and shape are")
    patterns = (
        symmetry.Patterns.of_people(people)
        if people[1:]
        else symmetry.Patterns.of_walk(*symmetry.by_side(people[0]))
    )
    results = {}
    with progress_bar("testing") as progress:
        for name, classifier in symmetry.CLASSIFIERS.items():
            results[name] = symmetry.separation(
                classifier, patterns, arguments.permutations, arguments.seed
            )
            progress(len(results) / len(symmetry.CLASSIFIERS))
    try:
        show([{"classifier": name, **result.figures()} for name, result in results.items()])
        show(symmetry.differences(patterns))
    finally:  # Draw the figure even if the program that reads the tables has quit.
        if arguments.plot:
            stances = [stance for own in people for stance in own]
            sweep = symmetry.component_sweep(patterns)
            draw_study(arguments.plot, patterns, results, sweep, stances)
    return 0
