import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamgait.live.clock import CountingClock, DeviceClock


def placed(clock, packets, arrivals_s=None):
    """Each sample's value is its tick, so that the result shows which went where."""
    results = [
        clock.place(np.array(ticks, float), np.array(ticks, float)[:, None], arrival_s)
        for ticks, arrival_s in zip(packets, arrivals_s or [0.0] * len(packets), strict=True)
    ]
    results = [result for result in [*results, clock.flush()] if result]
    return tuple(np.concatenate(column).ravel() for column in zip(*results, strict=True))


def packets_of(count, size=4, step=10, start=0):
    return (start + step * np.arange(count * size)).reshape(count, size).tolist()


@pytest.mark.parametrize("step", [0.01, 10, 10_000, 10**7])
def test_the_unit_is_inferred(step):
    assert placed(DeviceClock(None), packets_of(20, step=step, start=77 * step))[
        0
    ] == pytest.approx(np.arange(80) / 100)


@pytest.mark.parametrize(
    ("size", "step", "tick_s"),
    [
        (2**32, 10, 1e-3),
        (2**32, 10_000, 1e-6),
        (2**16, 10, 1e-3),
        (2**16, 1, 0.01),
        (2**8, 1, 0.01),
    ],
)
@pytest.mark.parametrize("samples", [1, 7])
def test_wrap_around(size, step, tick_s, samples):
    packets = np.array(packets_of(700 // samples, samples, step, size - 100 * step)) % size
    assert placed(DeviceClock(tick_s), packets.tolist())[0] == pytest.approx(np.arange(700) / 100)


def test_duplicates_go_and_a_late_packet_takes_its_place():
    packets = packets_of(12)
    clock = DeviceClock(1e-3)
    times_s, ticks = placed(
        clock, [packets[n] for n in (0, 1, 2, 2, 4, 3, 5, 6, 1, 7, 9, 8, 10, 11)]
    )
    assert ticks.tolist() == list(range(0, 480, 10)) and times_s == pytest.approx(ticks / 1000)
    assert clock.late == 8


def test_a_lost_packet_leaves_its_hole():
    packets = packets_of(12)
    times_s, ticks = placed(DeviceClock(1e-3), packets[:5] + packets[8:])
    assert len(ticks) == 36 and times_s == pytest.approx(ticks / 1000)


@pytest.mark.parametrize("garbled", [3, 50_990, 9e8, np.nan])
def test_one_garbled_time_costs_one_sample(garbled):
    packets = packets_of(100, 1, start=50_000)
    packets[40] = [garbled]
    assert placed(DeviceClock(1e-3), packets)[1].tolist() == [
        50_000 + 10 * n for n in range(100) if n != 40
    ]


def test_a_stale_packet_is_no_reboot():
    packets = packets_of(200, 40)
    assert len(placed(DeviceClock(1e-3), [*packets[:100], packets[3], *packets[100:]])[0]) == 8000


@pytest.mark.parametrize("uptime_ms", [20_000, 3 * 10**9])
def test_a_reboot_continues_the_timeline_after_the_time_that_passed(uptime_ms):
    packets = packets_of(50, start=uptime_ms) + packets_of(50)
    times_s, ticks = placed(
        DeviceClock(1e-3), packets, [n * 0.04 + 3 * (n >= 50) for n in range(100)]
    )
    assert len(ticks) == 400 and np.diff(times_s).max() == pytest.approx(3, abs=0.05)
    assert np.median(np.diff(times_s)) == pytest.approx(0.01)


@given(
    st.lists(st.lists(st.floats() | st.integers(0, 70_000), min_size=1, max_size=5), max_size=30)
)
def test_whatever_comes_time_only_rises(chaos):
    times_s, _ = placed(DeviceClock(1e-3), packets_of(5) + chaos)
    assert np.isfinite(times_s).all() and (np.diff(times_s) > 0).all()


def test_without_a_clock_bursts_do_not_matter_but_silence_does():
    times_s, _ = placed(CountingClock(100), packets_of(6), [0, 0.001, 0.3, 0.3, 5.34, 5.35])
    assert np.diff(times_s).round(2).tolist() == [0.01] * 15 + [5.01] + [0.01] * 7
