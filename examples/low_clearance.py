"""Ring the terminal's bell when a foot's next swing is likely to be low. This is no safety system.

python low_clearance.py SOURCE MM
"""

import asyncio
import sys

from streamgait import Analysis, MtcForecast, Pipeline


async def coach(source: str, lowest_mm: float) -> None:
    async for event in Pipeline(source, analysis=Analysis(low_mtc_mm=lowest_mm)):
        if isinstance(event, MtcForecast) and event.k == 1 and (event.p_below or 0) > 0.5:
            print(f"\alift your {event.side or 'own'} foot: {event.mtc_mm:.0f} mm", flush=True)


asyncio.run(coach(sys.argv[1], float(sys.argv[2])))
