"""Two feet in blocks of their own: at the start, at the end, and when one stays away."""

import gc
import json
import tracemalloc
from collections import Counter

import numpy as np
import pytest

from streamgait import Block, Engine, Hints, detect, open_recording
from streamgait.live.link import Route
from streamgait.live.router import Router
from streamgait.recordings.formats.sgr import SgrEncoder
from tests.contracts.test_engine import DETAILS, feet_of
from tests.support import events_of, only, walk


def in_turns(feet, rows):
    longest = max(map(len, feet))
    return [foot[row : row + rows] for row in range(0, longest, rows) for foot in feet]


def pushed(engine, blocks):
    return [event for block in blocks for event in engine.push(block)]


def in_one_block(block, **options):
    """Without a flush, so the walk's bout is still open."""
    return Engine(**options).push(block)


def steps(events, side=...):
    return [
        (stride.side, stride.stride, stride.stride_s) for stride in only(events, "stride", side)
    ]


@pytest.mark.parametrize("sensors", ["force", "imu", "markers"])
@pytest.mark.parametrize("rows", [25, 100])
@pytest.mark.parametrize("order", [1, -1])
def test_packets_in_turns_need_neither_announcement_nor_flush(sensors, rows, order):
    _, block = walk(sensors, 60)
    events = pushed(Engine(analysis=DETAILS), in_turns(feet_of(block)[::order], rows))
    assert Counter(events) == Counter(in_one_block(block, analysis=DETAILS))


@pytest.mark.parametrize("sensors", ["force", "markers"])
@pytest.mark.parametrize("rows", [500, 1000])
def test_a_long_first_block_costs_only_its_own_measures(sensors, rows):
    _, block = walk(sensors, 60)
    engine, (first, *rest) = Engine(analysis=DETAILS), in_turns(feet_of(block), rows)
    alone, later = engine.push(first), pushed(engine, rest)
    whole = in_one_block(block, analysis=DETAILS)
    covered = [e for e in whole if e.side == "left" and e.detected_s < rows / 100]
    assert steps(alone) == steps(covered) != []
    assert len(alone) == len(covered)
    assert Counter(later) == Counter(whole) - Counter(covered)


def test_a_real_walk_in_blocks_of_five_seconds(data):
    block = Block.join(list(open_recording(data / "gaitndd/control1").blocks()))
    feet = feet_of(block)
    events = pushed(Engine(), [foot[:0] for foot in feet] + in_turns(feet, 1500))
    assert Counter(events) == Counter(in_one_block(block))


def test_a_sensor_without_steps_is_silent_as_in_one_block():
    _, block = walk()
    block.values[1000:, 1] = np.random.default_rng(0).normal(0, 1, len(block) - 1000)
    feet = feet_of(block)
    events = pushed(Engine(), [foot[:0] for foot in feet] + in_turns(feet, 500))
    assert len(only(events, "sensor_fault", "right")) == 1
    assert Counter(events) == Counter(in_one_block(block))


def test_a_foot_that_is_switched_on_later_was_not_silent():
    left, right = feet_of(walk()[1])
    events = pushed(Engine(), [left[:800], *in_turns([right[800:], left[800:]], 50)])
    assert not only(events, "sensor_fault")
    assert steps(events, "left") == steps(events_of(left))


def test_a_foot_that_stops_holds_the_other_back_once_and_may_return():
    _, block = walk(seconds=90)
    (left, right), engine, waits = feet_of(block), Engine(), []
    for row in range(0, 6000, 10):
        events = engine.push(left[row : row + 10])
        events += engine.push(right[row : row + 10]) if row < 1000 else []
        waits += [(s.detected_s, row / 100 - s.detected_s) for s in only(events, "stride", "left")]
    assert len(waits) == len(steps(events_of(left[:6000])))
    assert 8 < max(wait_s for _, wait_s in waits) <= 10
    assert all(wait_s <= 0 for at_s, wait_s in waits if at_s > 22)
    back = pushed(engine, in_turns([right[6000:], left[6000:]], 300))
    block.values[1000:6000, 1] = np.nan
    expected = only(events_of(block), "stride")
    measures = [
        sorted((s.time_s, s.step_s, s.double_support_s) for s in strides if s.time_s > 66)
        for strides in (only(back, "stride"), expected)
    ]
    assert measures[0] == measures[1] != []


def test_an_outage_of_both_feet_is_no_skew():
    _, block = walk(seconds=40)
    block.times_s[2000:] += 60
    feet = feet_of(block)
    events = pushed(Engine(), [foot[:0] for foot in feet] + in_turns(feet, 500))
    assert Counter(events) == Counter(in_one_block(block))


def test_whole_feet_one_after_the_other_get_their_strides_from_push():
    left, right = feet_of(walk(seconds=40)[1])
    engine = Engine()
    assert engine.push(left[:3500]) == in_one_block(left[:3500])
    assert steps(engine.push(right)) == steps(events_of(right))
    assert [event.type for event in engine.flush()] == ["bout"]


@pytest.mark.parametrize("lag_rows", [500, 1500, 10**6])
def test_memory_is_flat_however_far_a_foot_lags(lag_rows):
    (left, right), engine, sizes = feet_of(walk(seconds=600)[1]), Engine(), []
    engine.push(right[:1])
    tracemalloc.start()
    for row in range(0, len(left), 100):
        engine.push(left[row : row + 100])
        engine.push(right[max(row - lag_rows, 1) : max(row - lag_rows + 100, 1)])
        if row % 10_000 == 0:
            gc.collect()
            sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[-1] - sizes[2] < 8000


def test_a_recording_gives_what_waits_at_its_end(tmp_path):
    _, block = walk()
    (left, right), encoder, remarks = feet_of(block), SgrEncoder(), []
    blocks = [part for part in in_turns([left, right[:2200]], 100) if len(part)]
    (tmp_path / "walk.sgr").write_bytes(b"".join(map(encoder.encode, blocks)))
    events = detect(tmp_path / "walk.sgr", on_remark=remarks.append)
    whole = events_of(block, device="walk")
    assert steps(events, "left") == steps(whole, "left")
    assert {e for e in events if e.detected_s < 22} == {e for e in whole if e.detected_s < 22}
    assert any("silent" in remark.text for remark in remarks)


def send(router, foot):
    side = foot.channels[0].partition("_")[0]
    link = router.link(side, Route("walker", side), messages=True)
    payload = {"time_s": foot.times_s.tolist(), "force": foot.values[:, 0].tolist()}
    link.process(json.dumps(payload).encode(), foot.times_s[-1])


def over_two_topics(feet, rows):
    """A router that has been sent both feet in packets, and its events."""
    router, events = Router(Engine, Hints()), []
    router.listeners.append(events.extend)
    for part in filter(len, in_turns(feet, rows)):
        send(router, part)
    return router, events


@pytest.mark.parametrize("rows", [25, 100])
def test_two_topics_keep_every_double_support(rows):
    _, block = walk(seconds=60)
    _, events = over_two_topics(feet_of(block), rows)
    supports = [
        [stride.double_support_s for stride in only(found, "stride", "right")]
        for found in (events, events_of(block))
    ]
    assert supports[0] == pytest.approx(supports[1], abs=1e-3)


def test_a_foot_goes_on_while_the_other_waits_for_its_judge():
    _, block = walk()
    block.values[:, 1] = 900 - block.values[:, 1]  # It looks inverted only once it has stepped.
    router, passed, lags_s = Router(Engine, Hints()), [], {"left_force": [], "right_force": []}
    router.on_block.append(lambda _, block: passed.append(block))
    for part in in_turns(feet_of(block), 10):
        send(router, part)
        while passed:
            lags_s[passed[-1].channels[0]].append(part.times_s[0] - passed.pop().times_s[0])
    assert max(lags_s["left_force"]) < 0.01 and max(lags_s["right_force"]) > 1


def test_a_device_that_leaves_gives_what_waits():
    left, right = feet_of(walk()[1])
    router, events = over_two_topics([left, right[:2500]], 100)
    waiting = len(only(events_of(left), "stride")) - len(only(events, "stride", "left"))
    router.finish()
    assert waiting > 2 and len(only(events, "stride", "left")) == len(steps(events_of(left)))
    assert router.counters.events == len(events)
