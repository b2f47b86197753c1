"""Every real force record, upright and inverted, through the whole intake.

The polarity model was fitted on these people, so this guards the code and claims no accuracy.
"""

import re

import numpy as np
import pytest

from firmware_sim.wiring import WIRINGS
from streamgait import Analysis, Block, Hints, detect, open_recording
from tests.support import times

QUICK = Analysis(symmetry=False)


def feet(data, pattern):
    paths = sorted(data.glob(pattern))
    assert paths
    for path in paths:
        block = Block.join(list(open_recording(path, Hints(invert=False)).blocks()))
        for force in block.values.T:
            yield path.name, block.times_s, force


def strikes_of(times_s, force, **hints):
    remarks, arrays = [], {"time [s]": times_s, "left_force": force}
    events = detect(arrays, hints=Hints(**hints), analysis=QUICK, on_remark=remarks.append)
    return times(events), " ".join(remark.text for remark in remarks)


@pytest.mark.parametrize("pattern", ["gaitndd/*.hea", "gaitpdb/*_*.txt"])
@pytest.mark.slow
def test_no_upright_record_is_turned_over(data, pattern):
    for name, times_s, force in feet(data, pattern):
        low, high = np.nanpercentile(force, [5, 95])
        for signal in (force, np.heaviside(force - low - 0.2 * (high - low), 0)):
            assert "turned" not in strikes_of(times_s, signal)[1], name


@pytest.mark.parametrize("pattern", ["gaitndd/*.hea", "gaitpdb/*_*.txt"])
@pytest.mark.slow
def test_an_inverted_record_is_turned_over_by_its_third_stride_or_else_warned_of(data, pattern):
    late = set()
    for name, times_s, force in feet(data, pattern):
        true_s, _ = strikes_of(times_s, force, invert=False)
        low, high = np.nanpercentile(force, [5, 95])
        load = ((force - low) / (high - low)).clip(0)
        for upright in (force, WIRINGS["divider"](load)) if len(true_s) > 3 else ():
            found_s, text = strikes_of(times_s, 1023 - upright)
            turned = re.search(r"turned over.*?(?:gap at ([\d.]+) s|$)", text)
            # From there on the samples are the upright ones, and any error is the detector's.
            until_s = float(turned[1] or 0) if turned else np.inf
            if ((found_s > true_s[3]) & (found_s < until_s)).any():
                assert "in doubt" in text or turned or name == "hunt20.hea", name
                late.add(name)
    # hunt20 has an unusable channel. Through a divider, hunt10's swing looks like a heel's stance.
    # The others begin with lone steps, seconds apart.
    assert late <= {"hunt20.hea", "hunt10.hea", "hunt5.hea", "park14.hea"}
