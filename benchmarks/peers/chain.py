"""How long gaitmap takes from a foot IMU at 100 Hz to events, stride times and stride lengths.

The arrays are as for herzer.py. Run this where gaitmap and gaitmap_mad are installed.
"""

import json
import sys
import time
import warnings

import numpy as np
import pandas as pd
from gaitmap.event_detection import HerzerEventDetection
from gaitmap.parameters import SpatialParameterCalculation, TemporalParameterCalculation
from gaitmap.preprocessing import align_dataset_to_gravity
from gaitmap.stride_segmentation import BarthDtw, BarthOriginalTemplate
from gaitmap.trajectory_reconstruction import StrideLevelTrajectory
from gaitmap.utils.consts import SF_COLS
from gaitmap.utils.coordinate_conversion import convert_left_foot_to_fbf, convert_right_foot_to_fbf

RATE = {"sampling_rate_hz": 100.0}
TEMPLATE = BarthOriginalTemplate(use_cols=("gyr_ml",))

warnings.simplefilter("ignore")
answer: dict[str, dict[str, float]] = {}
for name, signal in np.load(sys.argv[1]).items():
    to_foot = convert_left_foot_to_fbf if name.endswith("left") else convert_right_foot_to_fbf
    for _ in range(3):  # The first run may compile.
        start_s = time.perf_counter()
        level = align_dataset_to_gravity(
            pd.DataFrame(signal, columns=SF_COLS), 100, static_signal_th=10
        )
        foot = to_foot(level)
        strides = BarthDtw(TEMPLATE).segment(foot, **RATE).stride_list_
        events = HerzerEventDetection().detect(foot, strides, **RATE).min_vel_event_list_
        times = TemporalParameterCalculation().calculate(events, **RATE).parameters_
        path = StrideLevelTrajectory().estimate(level, events, **RATE)
        spatial = SpatialParameterCalculation(calculate_only=["stride_length", "gait_velocity"])
        lengths = spatial.calculate(events, path.position_, path.orientation_, **RATE).parameters_
        took_s = min(time.perf_counter() - start_s, answer.get(name, {}).get("took_s", np.inf))
        answer[name] = {"took_s": took_s, "strides": min(len(times), len(lengths))}
print(json.dumps(answer))
