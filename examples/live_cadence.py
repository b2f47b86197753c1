"""Print each walker's cadence at every stride, from a port, a broker or a recording.

python live_cadence.py SOURCE
"""

import asyncio
import sys
from collections import defaultdict, deque
from statistics import median

from streamgait import Pipeline, Stride


async def follow(source: str) -> None:
    recent_s: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=8))
    async for event in Pipeline(source):
        if isinstance(event, Stride):
            recent_s[event.device].append(event.stride_s)
            cadence = 120 / median(recent_s[event.device])
            print(f"{event.device}: {cadence:.0f} steps a minute", flush=True)


asyncio.run(follow(sys.argv[1]))
