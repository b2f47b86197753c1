"""List the bundled models, or show one model's card."""

import argparse
import json


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model", nargs="?", metavar="NAME|PATH", help="show this model's whole card"
    )


def execute(arguments: argparse.Namespace) -> int:
    from streamgait.models import bundled_models, load_model
    from streamgait.models.files import card
    from streamgait.views.formatting import show

    if arguments.model:
        print(json.dumps(card(load_model(arguments.model)), indent=2))
    else:
        show(
            [
                {
                    "name": model.name,
                    "sensor": model.sensor,
                    "median_delay_ms": model.accuracy.get("heel_strike", {}).get("delay_median_ms"),
                    "max_delay_s": model.max_delay_s,
                    "description": model.description,
                }
                for model in map(load_model, bundled_models())
            ]
        )
    return 0
