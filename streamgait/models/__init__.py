"""Models as data: arrays and a JSON card."""

from streamgait.models.files import bundled_models, load_model, save_model
from streamgait.models.model import Model

__all__ = ["Model", "bundled_models", "load_model", "save_model"]
