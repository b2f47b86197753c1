"""Feed an engine from your own driver, which here reads a line "LEFT,RIGHT" from standard input.

python own_driver.py HZ
"""

import sys

from streamgait import Block, Engine, HeelStrike

engine = Engine(rate_hz=float(sys.argv[1]))
for line in sys.stdin:
    forces = [float(cell) for cell in line.split(",")]
    for event in engine.push(Block(["left_force", "right_force"], [forces])):
        if isinstance(event, HeelStrike):
            print(f"{event.side} strike at {event.time_s:.3f} s", flush=True)
