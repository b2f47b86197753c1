"""mobgap's IcdIonescu on walking spans of a lower back at 100 Hz. It gives no sides.

Each array holds acceleration with x up. Run this where mobgap is installed.
"""

import json
import sys
import warnings

import numpy as np
import pandas as pd
from mobgap.initial_contacts import IcdIonescu

RATE_HZ = 100.0

warnings.simplefilter("ignore")
answer = {}
for name, signal in np.load(sys.argv[1]).items():
    span = pd.DataFrame(signal, columns=["acc_is", "acc_ml", "acc_pa"])
    found = IcdIonescu().detect(span, sampling_rate_hz=RATE_HZ)
    answer[name] = (found.ic_list_["ic"] / RATE_HZ).tolist()
print(json.dumps(answer))
