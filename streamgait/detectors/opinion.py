"""The outputs of the IMU network: groups of logits, of which each becomes probabilities.

Four groups date the newest strike and toe off, on the reading that the sensor is on a leg and on
the reading that it is on the trunk. Each has a class for "none in sight", and one for each age.
Two groups give the side of the trunk's events, and the last says where the sensor is worn.
"""

from streamgait.channels import PLACES

STEP = 2
"""Samples that the network takes at once. It is also the width of an age's class."""
AGES = 16
"""For 0.32 s an event is in sight, which is less than a sprinter's step."""
LEG, TRUNK = range(2)
DATING = AGES + 1
SIDES_AT = 4 * DATING
PLACE_AT = SIDES_AT + 4
WHEREABOUTS = ("idle", *PLACES, "wrist")
"""While nobody walks, the signal says nothing of the place."""
IDLE, ON_FOOT, ON_SHANK, ON_THIGH, ON_TRUNK, ON_WRIST = range(len(WHEREABOUTS))
OUTPUTS = PLACE_AT + len(WHEREABOUTS)
