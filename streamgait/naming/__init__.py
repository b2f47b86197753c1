"""From the column names of labs and devices to the project's own channels."""

from streamgait.naming.assign import Assignment, assign, stand_upright
from streamgait.naming.hints import Hints

__all__ = ["Assignment", "Hints", "assign", "stand_upright"]
