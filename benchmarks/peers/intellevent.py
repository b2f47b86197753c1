"""IntellEvent, as the gaitkit package ships it, on marker trials at 100 Hz.

Each array holds the left toe, heel and ankle and then the right ones, in mm with z up. Run this
where gaitkit[onnx] is installed.
"""

import json
import sys
import time
from types import SimpleNamespace

import numpy as np
from gaitkit.detectors.intellevent_detector import IntellEventDetector

RATE_HZ = 100.0
MARKERS = [f"{side}_{name}" for side in ("left", "right") for name in ("toe", "heel", "ankle")]

detector, answer = IntellEventDetector(fps=RATE_HZ), {}
for name, signal in np.load(sys.argv[1]).items():
    frames = [
        SimpleNamespace(
            frame_index=index, landmark_positions=dict(zip(MARKERS, points, strict=True))
        )
        for index, points in enumerate(signal.reshape(len(signal), -1, 3).tolist())
    ]
    start_s = time.perf_counter()
    strikes, toe_offs, *_ = detector.detect_gait_events(frames)
    answer[name] = {"took_s": time.perf_counter() - start_s} | {
        side: [
            [e.frame_index / RATE_HZ for e in events if e.side == side]
            for events in (strikes, toe_offs)
        ]
        for side in ("left", "right")
    }
print(json.dumps(answer))
