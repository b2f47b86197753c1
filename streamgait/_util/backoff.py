"""Waiting between attempts to reconnect."""

import asyncio
import logging
import random

log = logging.getLogger(__name__)

FIRST_S, LONGEST_S = 0.1, 5.0


class Backoff:
    """Doubles the wait at each failure, and speaks once an outage, not once an attempt."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._wait_s = 0.0

    @property
    def failing(self) -> bool:
        return self._wait_s > 0

    async def wait(self, reason: str) -> None:
        if not self.failing:
            log.warning("%s: %s; trying again until it is back", self._name, reason)
        self._wait_s = min(max(2 * self._wait_s, FIRST_S), LONGEST_S)
        await asyncio.sleep(self._wait_s * random.uniform(0.7, 1))

    def succeeded(self) -> None:
        if self.failing:
            log.info("%s: connected", self._name)
        self._wait_s = 0.0
