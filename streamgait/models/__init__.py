"""Trained models, which are only data: arrays, and a JSON card that describes them.

`model` has the `Model` class, and `files` loads and saves it. The folder `bundled/` holds the
models that come with streamgait. The code that runs a model is in `detectors` and `analysis`.
"""

from streamgait.models.files import bundled_models, load_model, save_model
from streamgait.models.model import Model

__all__ = ["Model", "bundled_models", "load_model", "save_model"]
