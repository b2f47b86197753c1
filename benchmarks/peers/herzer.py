"""gaitmap's offline pipeline on foot IMUs at 100 Hz: stride segmentation, then Herzer's events.

Each array holds acceleration and angular rate with x forwards, y to the left and z up. Its name
ends in the side. Run this where gaitmap and gaitmap_mad are installed.
"""

import json
import sys
import warnings

import numpy as np
import pandas as pd
from gaitmap.event_detection import HerzerEventDetection
from gaitmap.preprocessing import align_dataset_to_gravity
from gaitmap.stride_segmentation import BarthDtw, BarthOriginalTemplate
from gaitmap.utils.consts import SF_COLS
from gaitmap.utils.coordinate_conversion import convert_left_foot_to_fbf, convert_right_foot_to_fbf

RATE_HZ = 100.0
# With its three default axes, the segmentation misses a third of voisard's strides.
TEMPLATE = BarthOriginalTemplate(use_cols=("gyr_ml",))

warnings.simplefilter("ignore")
answer = {}
for name, signal in np.load(sys.argv[1]).items():
    level = align_dataset_to_gravity(
        pd.DataFrame(signal, columns=SF_COLS), RATE_HZ, static_signal_th=10
    )
    foot = (convert_left_foot_to_fbf if name.endswith("left") else convert_right_foot_to_fbf)(level)
    strides = BarthDtw(TEMPLATE).segment(foot, sampling_rate_hz=RATE_HZ).stride_list_
    found = HerzerEventDetection().detect(foot, strides, sampling_rate_hz=RATE_HZ)
    events = found.annotated_original_event_list_
    answer[name] = {
        "strikes_s": (events["ic"].dropna() / RATE_HZ).tolist(),
        "toe_offs_s": (events["tc"].dropna() / RATE_HZ).tolist(),
    }
print(json.dumps(answer))
