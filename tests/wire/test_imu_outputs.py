"""The less usual outputs of Xsens and x-IMU3 sensors, and WitMotion's settings in the manual."""

import struct
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import streamgait
from firmware_sim.device import Device
from firmware_sim.encoders import ENCODERS
from streamgait import Block, Engine, Hints
from streamgait.live.link import LinkDecoder, Route
from streamgait.live.router import Router
from streamgait.wire import make_decoder
from tests.support import assert_same_steps, events_of, streamed, walk

DELTA_V, ACC, FREE_ACC, ACC_HR = 0x4010, 0x4020, 0x4030, 0x4040
GYR, DELTA_Q, GYR_HR, QUATERNION = 0x8020, 0x8030, 0x8040, 0x2010


def foot(rate_hz, seconds=12, seed=0):
    both = walk("imu", seconds, rate_hz, seed)[1]
    names = [name.removeprefix("left_") for name in both.channels[:6]]
    return Block(names, both.values[:, :6], both.times_s)


def message(items, tick=None, counter=None):
    payload = b"" if counter is None else struct.pack(">HBH", 0x1020, 2, counter % 2**16)
    payload += b"" if tick is None else struct.pack(">HBI", 0x1060, 4, tick % 2**32)
    for code, values in items.items():
        payload += struct.pack(f">HB{len(values)}f", code, 4 * len(values), *values)
    body = b"\xff\x36" + bytes([len(payload)]) + payload
    return b"\xfa" + body + bytes([-sum(body) % 256])


def xsens(*groups, seconds=12, timed=True, first_tick=2**32 - 20_000):
    """Xsens frames of a walk. Each group is a rate, and the outputs that share a message at it."""
    schedule = []
    for rate_hz, *codes in groups:
        block = foot(rate_hz, seconds)
        acc, gyr = block.values[:, :3], np.radians(block.values[:, 3:])
        turns = Rotation.from_rotvec(gyr / rate_hz)
        forms = {ACC: acc, ACC_HR: acc, FREE_ACC: acc * 0, DELTA_V: turns.apply(acc) / rate_hz}
        forms |= {GYR: gyr, GYR_HR: gyr, DELTA_Q: np.roll(turns.as_quat(), 1, axis=1)}
        forms[QUATERNION] = forms[DELTA_Q]
        schedule += [
            (round(time_s * 1e4), {code: forms[code][at] for code in codes})
            for at, time_s in enumerate(block.times_s)
        ]
    return [
        message(items, first_tick + tick if timed else None, counter)
        for counter, (tick, items) in enumerate(sorted(schedule, key=lambda pair: pair[0]))
    ]


def samples(frames):
    decoder = make_decoder()
    rows = np.vstack([packet.values for frame in frames for packet in decoder.feed(frame)])
    assert (decoder.format, decoder.skipped_bytes) == ("xsens", 0)
    return np.hstack([rows[:, -6:-3], np.degrees(rows[:, -3:])])


SETUPS = {
    "deltas": (100, [(100, DELTA_V, DELTA_Q)]),
    "delta v and rate": (100, [(100, DELTA_V, FREE_ACC, GYR)]),
    "high rate together": (1000, [(1000, ACC_HR, GYR_HR)]),
    "high rate apart": (800, [(800, GYR_HR), (800, ACC_HR), (100, QUATERNION)]),
    "two high rates": (1600, [(2000, ACC_HR), (1600, GYR_HR)]),
    "deltas among high rates": (100, [(500, ACC_HR), (500, GYR_HR), (100, DELTA_V, DELTA_Q)]),
    "plain among high rates": (100, [(500, ACC_HR, GYR_HR), (100, ACC, GYR)]),
}


@pytest.mark.parametrize("setup", SETUPS)
def test_xsens_outputs_give_the_samples_and_steps_of_plain_ones(setup):
    rate_hz, groups = SETUPS[setup]
    frames, block = xsens(*groups), foot(rate_hz)
    rows = samples(frames)
    exact = slice(3 if setup == "two high rates" else 0, 6)  # Each rate has noise of its own.
    assert rows[:, exact] == pytest.approx(block.values[:, exact], abs=1e-3)
    data = b"".join(frames)
    events = streamed(data, cuts=range(0, len(data), 4096))[0]
    assert_same_steps(events, events_of(block), 0.005)


def test_xsens_acceleration_is_interpolated_but_not_over_a_hole():
    frames = [message({ACC_HR: [tick, 0, 0]}, tick) for tick in range(0, 9000, 20)]
    rates = [message({GYR_HR: [0, 0, 0]}, tick + 5) for tick in range(0, 9000, 20)]
    frames[200:300] = [b""] * 100
    rows = samples([frame for pair in zip(frames, rates, strict=True) for frame in pair])
    expected = [tick + 5 for tick in range(0, 8980, 20) if not 3980 <= tick < 6000]
    assert rows[:, 0] == pytest.approx(expected)


def test_xsens_high_rates_without_a_time_are_paired_in_order():
    frames = xsens((500, ACC_HR), (500, GYR_HR), seconds=1, timed=False)
    assert samples(frames) == pytest.approx(foot(500, 1).values, abs=1e-3)
    assert "counter" not in make_decoder().feed(b"".join(frames))[0].names


def test_a_lost_xsens_message_does_not_scale_the_next_delta():
    frames = xsens((100, DELTA_V, DELTA_Q), seconds=2)
    kept = [at for at in range(len(frames)) if at % 7 != 1]
    assert samples([frames[at] for at in kept]) == pytest.approx(
        foot(100, 2).values[kept], abs=1e-3
    )


def test_an_xsens_that_is_set_up_anew_is_followed():
    frames = xsens((100, ACC, GYR), seconds=1) + xsens((500, ACC_HR), (500, GYR_HR), seconds=1)
    assert samples(frames)[-300:] == pytest.approx(foot(500, 1).values[-300:], abs=1e-3)


@given(
    st.lists(
        st.tuples(
            st.dictionaries(
                st.sampled_from([DELTA_V, FREE_ACC, ACC_HR, GYR, DELTA_Q, GYR_HR]),
                st.lists(st.floats(width=32), min_size=2, max_size=4),
            ),
            st.none() | st.integers(-2000, 2000),
        ),
        min_size=8,
    )
)
def test_no_xsens_message_makes_the_decoder_raise(messages):
    data = b"".join(message(items, tick) for items, tick in messages)
    for packet in make_decoder("xsens").feed(data * 20):
        assert packet.values.shape[1] == len(packet.names)


def diagnosis(data):
    link = LinkDecoder("auto", messages=False)
    assert link.decode(data, 0) == []
    return link.diagnose()


@pytest.mark.parametrize(
    ("codes", "advice"),
    [
        ([GYR_HR], "sends no Acceleration;"),
        ([DELTA_V], "sends no Rate of Turn;"),
        ([QUATERNION], "sends no Acceleration and no Rate of Turn;"),
        ([DELTA_V, DELTA_Q], "add Sample Time Fine"),
    ],
)
def test_an_xsens_is_asked_only_for_what_it_lacks(codes, advice):
    assert advice in diagnosis(b"".join(xsens((100, *codes), seconds=1, timed=False)))


def multiplexed(wire, channel, block):
    data = b"".join(data for _, data in Device("d", ENCODERS[wire]).transmissions([block]))
    return [b"^" + bytes([channel]) + line + b"\n" for line in data.split(b"\n")[:-1]]


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("wire", ["ximu3", "ximu3-text"])
def test_each_multiplexed_ximu3_is_a_device(wire, named):
    blocks = {0x41: foot(100), 0xDB: foot(100, seed=1)}
    lines = [multiplexed(wire, channel, block) for channel, block in blocks.items()]
    frames = [frame for pair in zip(*lines, strict=True) for frame in pair]
    frames.insert(500, b"^?" + frames[500][2:])
    router, events = Router(Engine, Hints()), []
    router.listeners.append(events.extend)
    link = router.link("port", Route("hub", named=named), messages=False)
    for frame in [b'^A{"ping":null}\n', *frames]:
        link.process(frame, 0.0)
    assert {name: d.samples for name, d in router.devices.items()} == {
        "hub-41": 1200,
        "hub-DB": 1200,
    }
    router.finish()
    for channel, block in blocks.items():
        own = [event for event in events if event.device == f"hub-{channel:02X}"]
        assert_same_steps(own, events_of(block), 0.002)


@pytest.mark.parametrize("prefix", [b"", b"^A"])
def test_an_ximu3_without_inertial_messages_is_not_blamed_on_the_baud_rate(prefix):
    bodies = [struct.pack("<BQ4f", 0xD1, n * 2**12, 1, 0, 0, 0) for n in range(50)]
    assert "no inertial messages" in diagnosis(b"".join(prefix + body + b"\n" for body in bodies))
    (decoder := make_decoder("ximu3")).feed(np.random.default_rng(1).bytes(1_000_000))
    assert not decoder.complaint


def test_the_manual_gives_witmotions_factory_settings_and_scales():
    page = (Path(streamgait.__file__).parents[1] / "docs/wire-formats.md").read_text("utf-8")
    assert all(fact in page for fact in ("10 Hz", "9600 baud", "always scale by 16 g"))
    frame = b"\x55\x61" + struct.pack("<9h", *[2**14] * 9)
    assert make_decoder("witmotion-ble").feed(frame * 2)[0].values[0, 2:4].tolist() == [8, 1000]
