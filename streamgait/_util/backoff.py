"""Waiting between attempts to reconnect."""

import asyncio
import logging
import random

log = logging.getLogger(__name__)

MIN_WAIT_S, MAX_WAIT_S = 0.1, 5.0


class Backoff:
    """Spaces out the attempts to reconnect to one port or server, doubling the wait each time.

    It logs once for each outage, and not for each attempt.
    """

    def __init__(self, name: str) -> None:
        self._name = name
        self._wait_s = 0.0

    @property
    def failing(self) -> bool:
        """Whether the last attempt failed."""
        return self._wait_s > 0

    async def wait(self, reason: str) -> None:
        """Note a failed attempt, and sleep until the next one is due."""
        if not self.failing:
            log.warning("%s: %s; trying again until it is back", self._name, reason)
        self._wait_s = min(max(2 * self._wait_s, MIN_WAIT_S), MAX_WAIT_S)
        await asyncio.sleep(self._wait_s * random.uniform(0.7, 1))

    def succeeded(self) -> None:
        if self.failing:
            log.info("%s: connected", self._name)
        self._wait_s = 0.0
