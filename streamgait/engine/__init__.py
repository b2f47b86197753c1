"""OVERVIEW"""

from streamgait.engine.core import Engine

__all__ = ["Engine"]
