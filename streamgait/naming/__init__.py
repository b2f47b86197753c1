"""Maps the column names of labs and devices to streamgait's own channels.

`spellings` recognises a whole name, and `parts` a name by its words. `assign` uses both to give
each column its channel, after the user's `hints`, and `duplicates` chooses among columns that mean
the same. Two modules make the names in the first place: `header` from the lines above a table, and
`labels` from the labels of printed numbers, topics and streams.
"""

from streamgait.naming.assign import Assignment, assign, stand_upright
from streamgait.naming.hints import Hints

__all__ = ["Assignment", "Hints", "assign", "stand_upright"]
