"""Print each foot's stride time, its variability and the cadence of a recording.

python stride_times.py FILE
"""

import sys

import streamgait

for foot in streamgait.summarise(streamgait.detect(sys.argv[1])):
    if foot.stride:
        print(
            f"{foot.side}: {foot.stride.mean_s:.2f} s, CV {foot.stride.cv_percent:.1f}%, "
            f"{foot.cadence_steps_per_min:.0f} steps a minute"
        )
