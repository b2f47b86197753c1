"""Train a model on your own recordings.

Labels for walk.csv go in walk.labels.csv, with the columns type, side and time_s. A C3D file's
stored events and a WFDB record's .ts file serve too. Forecasters need no labels.
"""

import argparse
import logging
from pathlib import Path
from typing import TYPE_CHECKING

from streamgait.cli import options
from streamgait.errors import UsageError, require_extra

if TYPE_CHECKING:
    from streamgait.recordings import Source
    from streamgait.training.data.walks import Walk

log = logging.getLogger(__name__)

METHOD_HELP = (
    "insole, pant2014, imu, markers, toe, desai[-manhattan|-euclidean], shapelets, clearance, "
    "or lai2009[-ls|-grnn|-polynomial|-gaussian]"
)


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="*", metavar="FILE", help="recordings, or folders of them")
    add(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="OUT",
        help="the model file to write, as in mine.npz",
    )
    add("--method", help=f"{METHOD_HELP} (default: the one that suits the channels)")
    add(
        "--folds",
        type=options.count,
        metavar="N",
        help="also measure its accuracy in N folds by person, for its card",
    )
    add("--seed", type=options.seed, default=0, help="default: 0")
    add(
        "--plot",
        type=Path,
        metavar="OUT.png",
        help="for desai and shapelets: draw the shapelets that matter most",
    )
    add(
        "--bundled",
        type=Path,
        metavar="DATA",
        help="rebuild all bundled models, or that of --method, from the public data in DATA "
        "into the folder OUT",
    )
    options.add_person(parser)
    options.add_hints(parser)


def execute(arguments: argparse.Namespace) -> int:
    require_extra("train", "sklearn", "matplotlib")
    from dataclasses import replace

    from streamgait._util.progress import progress_bar
    from streamgait.models import save_model
    from streamgait.recordings import find_recordings

    if bool(arguments.files) == bool(arguments.bundled):
        raise UsageError("name the recordings to train on, or else --bundled DATA")
    if arguments.bundled:
        from streamgait.training import bundled

        bundled.rebuild(
            arguments.bundled, arguments.output, [arguments.method] if arguments.method else []
        )
        return 0
    files = find_recordings(arguments.files, hints=options.hints_from(arguments))
    options.refuse_to_overwrite(arguments.output, *files, kind="model")
    if arguments.plot:
        options.check_picture(arguments.plot)
        if not (arguments.method or "").startswith(("desai", "shapelets")):
            raise UsageError("--plot draws shapelets, so it needs --method desai or shapelets")
    walks = _walks(files, arguments)
    from streamgait.training import desai, methods

    method, accuracy = arguments.method or methods.default_method(walks), {}
    if arguments.folds:
        with progress_bar("measuring") as progress:
            folds = methods.cross_validate(method, walks, arguments.folds, arguments.seed, progress)
        people = len({walk.person for walk in walks})
        accuracy = {
            "measured_on": f"{people} people, each held out of training",
            **methods.accuracy(folds, 0.05),
        }
    with progress_bar("training") as progress:
        model = methods.train(method, walks, arguments.seed, progress)
    save_model(replace(model, name=arguments.output.stem, accuracy=accuracy), arguments.output)
    log.info("wrote %s; use it with --model %s", arguments.output, arguments.output)
    if arguments.plot:
        desai.plot_shapelets(model, arguments.plot)
    return 0


def _walks(files: "list[Source]", arguments: argparse.Namespace) -> "list[Walk]":
    """Load the walks to train on.

    For a detector, they are read and checked before scikit-learn is imported, which takes seconds.
    """
    from streamgait.detectors import DETECTORS
    from streamgait.training.data.walks import load_walk

    labelled = True
    if arguments.method and arguments.method not in DETECTORS:
        from streamgait.training.methods import is_forecaster

        labelled = not is_forecaster(arguments.method)
    hints = options.hints_from(arguments)
    walks = [load_walk(file, hints, arguments.person, labelled, arguments.labels) for file in files]
    for walk in walks if labelled else ():
        walk.check_clock()
    return walks
