"""Say how a walker's symmetry has changed since an earlier recording with the same sensors.

python compare_visits.py EARLIER LATER
"""

import sys

from streamgait import Analysis, Engine, SymmetryChange, detect, open_recording

earlier = Engine()
for block in open_recording(sys.argv[1]).blocks():
    earlier.push(block)

for event in detect(sys.argv[2], analysis=Analysis(baseline=earlier.baseline())):
    if isinstance(event, SymmetryChange):
        print(f"{event.side} {event.measure}: {event.change:+g} {event.unit}")
