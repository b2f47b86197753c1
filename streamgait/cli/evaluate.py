"""Score a model, or a method in folds by person, against labels.

Events are matched to labels one to one. Labels are found as for `train`.
"""

import argparse
import logging

from streamgait.cli import options
from streamgait.cli.train import METHOD_HELP
from streamgait.errors import UsageError, require_extra

log = logging.getLogger(__name__)


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE", help="labelled recordings, or folders of them")
    options.add_model(parser)
    add(
        "--folds",
        type=options.count,
        metavar="N",
        help="train anew in N folds by person, in place of --model",
    )
    add("--method", help=f"what to train in the folds: {METHOD_HELP}")
    add(
        "--tolerance",
        type=options.positive,
        default=50.0,
        metavar="MS",
        help="for a match (default: 50)",
    )
    add("--seed", type=options.seed, default=0, help="default: 0")
    options.add_person(parser)
    options.add_hints(parser)


def execute(arguments: argparse.Namespace) -> int:
    require_extra("train", "sklearn")
    from streamgait._util.progress import progress_bar
    from streamgait.analysis.clearance.forecast import FORECASTERS
    from streamgait.models import load_model
    from streamgait.recordings import find_recordings
    from streamgait.training import methods
    from streamgait.training.data.walks import load_walk
    from streamgait.views.formatting import show

    in_folds = arguments.folds or arguments.method
    if in_folds and arguments.model:
        raise UsageError(
            "--model scores a finished model, and --folds or --method train anew; choose one"
        )
    model = load_model(arguments.model) if arguments.model else None
    forecasting = (
        model.method in FORECASTERS
        if model
        else arguments.method and methods.is_forecaster(arguments.method)
    )
    hints = options.hints_from(arguments)
    walks = [
        load_walk(file, hints, arguments.person, not forecasting, arguments.labels)
        for file in find_recordings(arguments.files, hints=hints)
    ]
    if in_folds:
        method = arguments.method or methods.default_method(walks)
        with progress_bar("training folds") as progress:
            folds = methods.cross_validate(
                method, walks, arguments.folds or 5, arguments.seed, progress
            )
    else:
        model = model or load_model(methods.default_method(walks))
        folds = [(model, walks, walks)]
        seen = ", ".join(model.training.get("data", ())) or "its own recordings"
        log.info("%s was trained on %s; for those people, use --folds instead", model.name, seen)
    figures = methods.accuracy(folds, arguments.tolerance / 1000)
    if forecasting:
        show(
            [
                {
                    "forecaster": name,
                    "rmse_mm_by_k": errors,
                    "coverage": figures["coverage"] if name == "model" else None,
                }
                for name, errors in figures["rmse_mm"].items()
            ]
        )
    else:
        if partial := sum(walk.labels.partial for walk in walks):
            log.warning(
                "in %d of %d walks only some steps are labelled, so false events hardly count; "
                "go by the recall, and not by precision or F1",
                partial,
                len(walks),
            )
        show([{"event": kind, **score} for kind, score in figures.items()])
    return 0
