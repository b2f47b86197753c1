"""Packets that only kernels see give what the general path gives."""

import pytest

from firmware_sim.device import Device, Faults
from firmware_sim.encoders import ENCODERS
from streamgait import Block, Engine, Hints
from streamgait.kernels.jit import DISPATCHERS
from streamgait.kernels.ring import append_regular
from streamgait.live.link import Route
from streamgait.live.router import Router
from tests.support import walk


def through_router(sent, monkeypatch, is_watched):
    """All that comes out, and how many blocks the engine was given. A watcher sees every block."""
    router, seen, pushes, push = Router(Engine, Hints()), [], [], Engine.push
    router.listeners.append(seen.extend)
    router.on_remark.append(lambda _, remark: remarks.append(remark))
    router.on_block += [lambda *_: None] * is_watched
    link, remarks = router.link("port", Route("anna"), messages=False), []
    with monkeypatch.context() as patch:
        patch.setattr(Engine, "push", lambda *given: pushes.append(1) or push(*given))
        for time_s, data in sent:
            link.process(data, time_s)
        router.finish()
    return (seen, remarks, router.counters.samples, router.counters.late_samples), len(pushes)


@pytest.mark.parametrize("faults", [Faults(), Faults(corrupt=0.003)], ids=["sound", "damaged"])
@pytest.mark.parametrize(
    ("sensors", "wire"),
    [("force", "json"), ("force", "text"), ("force", "binary"), ("imu", "json"), ("imu", "ximu3")],
)
def test_quiet_packets_change_nothing_and_spare_most_blocks(monkeypatch, sensors, wire, faults):
    block = walk(sensors, 50)[1]
    block.values[3000:4300] = block.values[3000]  # The walker stands, which ends a bout.
    block = Block.join([block[:1500], block[1530:]])
    device = Device("", ENCODERS[wire], 0.04, faults=faults, seed=1)
    sent = [pair for pair in device.transmissions([block]) if pair[1]]
    (quiet, few), (general, many) = (through_router(sent, monkeypatch, w) for w in (False, True))
    assert quiet == general and len(quiet[0]) > 80 and few < 0.7 * many
    assert len(DISPATCHERS[append_regular].signatures) == 1  # A second would stall every device.
