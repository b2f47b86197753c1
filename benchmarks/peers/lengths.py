"""gaitmap's stride lengths for foot IMUs at 100 Hz, by its default stride-level trajectory.

Each array of acceleration and angular rate has another, `NAME rests`, with each stride's first and
last row. Run this where gaitmap is installed.
"""

import json
import sys
import warnings

import numpy as np
import pandas as pd
from gaitmap.trajectory_reconstruction import StrideLevelTrajectory
from gaitmap.utils.consts import SF_COLS

warnings.simplefilter("ignore")
arrays, answer = np.load(sys.argv[1]), {}
for name in (name for name in arrays if not name.endswith(" rests")):
    strides = pd.DataFrame(arrays[f"{name} rests"].astype(int), columns=["start", "end"])
    start = strides["start"]
    strides = strides.assign(min_vel=start, pre_ic=np.nan, tc=start + 1, ic=strides["end"] - 1)
    signal = pd.DataFrame(arrays[name], columns=SF_COLS)
    found = StrideLevelTrajectory().estimate(
        signal, strides.rename_axis("s_id"), sampling_rate_hz=100.0
    )
    ends = found.position_.groupby("s_id").last()
    answer[name] = np.hypot(ends["pos_x"], ends["pos_y"]).tolist()
print(json.dumps(answer))
