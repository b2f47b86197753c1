import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamgait.intake.columns import Columns
from streamgait.intake.timing.choice import Timing
from streamgait.intake.timing.clocks import DeviceClock, RecordedClock, StepBackError
from streamgait.intake.timing.counting import CountingClock
from streamgait.remarks import Remarks


def timing(rate_hz=None, remarks=None, ticks=0, is_clock=True):
    return Timing(Columns((), {}, ticks, is_clock, ""), rate_hz, remarks or Remarks())


def placed(clock, packets, arrivals_s=None):
    """Each sample's value is its tick, so that the result shows which went where."""
    arrivals_s = [0.0] * len(packets) if arrivals_s is None else arrivals_s
    results = [
        clock.place(np.array(ticks, float), np.array(ticks, float)[:, None], arrival_s)
        for ticks, arrival_s in zip(packets, arrivals_s, strict=True)
    ]
    results = [result for result in [*results, clock.flush()] if result]
    return tuple(np.concatenate(column).ravel() for column in zip(*results, strict=True))


def packets_of(count, size=4, step=10, start=0):
    return (start + step * np.arange(count * size)).reshape(count, size).tolist()


@pytest.mark.parametrize("step", [0.01, 10, 10_000, 10**7])
def test_the_unit_is_inferred(step):
    assert placed(timing(), packets_of(20, step=step, start=77 * step))[0] == pytest.approx(
        np.arange(80) / 100
    )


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
    times_s, _ = placed(
        CountingClock(100, Remarks(), ""), packets_of(6), [0, 0.001, 0.3, 0.3, 5.34, 5.35]
    )
    assert np.diff(times_s).round(2).tolist() == [0.01] * 15 + [5.01] + [0.01] * 7


def test_a_counter_may_overflow_many_times_in_one_packet():
    ticks = (np.arange(1000) % 256).tolist()
    assert placed(timing(100, is_clock=False), [ticks])[0] == pytest.approx(np.arange(1000) / 100)


def test_arrival_tells_the_unit_of_a_slow_clock():
    """Steps of 500 alone would be microseconds."""
    times_s, _ = placed(timing(), packets_of(8, 1, step=500), np.arange(8) / 2)
    assert times_s == pytest.approx(np.arange(8) / 2)


def arriving(sent_s, burst_s=0.016, seed=0):
    """Packets of sample numbers as a USB adapter hands them on, and their arrivals."""
    slots = np.ceil(np.asarray(sent_s) / burst_s)
    packets = np.split(np.arange(len(slots)), np.flatnonzero(np.diff(slots)) + 1)
    late_s = np.random.default_rng(seed).exponential(0.002, len(packets))
    return packets, np.maximum.accumulate(np.unique(slots) * burst_s + late_s)


@pytest.mark.parametrize(("rate_hz", "burst_s"), [(74, 0.016), (12, 0.001), (900, 0.016), (50, 1)])
@pytest.mark.parametrize("counter", [None, 0])
def test_the_rate_is_measured_from_arrival(rate_hz, burst_s, counter):
    sent_s, remarks = (1 + np.arange(60 * rate_hz)) / rate_hz, Remarks()
    times_s, _ = placed(timing(None, remarks, counter, False), *arriving(sent_s, burst_s))
    assert times_s == pytest.approx(sent_s - sent_s[0], abs=0.04)
    (remark,) = remarks
    assert float(remark.text.split()[5]) == pytest.approx(rate_hz, rel=0.01) and not remark.problem


def test_a_backlog_at_the_start_does_not_pass_for_the_rate():
    sent_s = np.arange(2000) / 100
    times_s, _ = placed(timing(ticks=None), *arriving(np.maximum(sent_s, 7)))
    assert times_s == pytest.approx(sent_s, abs=0.06)


def test_a_changing_rate_is_followed_and_reported():
    sent_s, remarks = np.cumsum([0.01] * 2000 + [0.0125] * 3000), Remarks()
    times_s, _ = placed(timing(None, remarks, None), *arriving(sent_s))
    assert np.diff(times_s[-1000:]).mean() == pytest.approx(0.0125, rel=0.021)
    assert ["has moved away" in remark.text for remark in remarks] == [False, True]


@pytest.mark.parametrize(("real_hz", "reported"), [(74, True), (94, True), (97, False)])
def test_a_stated_rate_is_kept_but_reported_if_it_is_off(real_hz, reported):
    remarks = Remarks()
    times_s, _ = placed(timing(100, remarks, None), *arriving(np.arange(900) / real_hz))
    assert times_s == pytest.approx(np.arange(900) / 100)
    assert [r.problem and "not the stated 100 Hz" in r.text for r in remarks] == [True] * reported


def test_samples_that_stop_in_every_swing_are_named_without_a_clock_too():
    sent_s, remarks = np.arange(1000) / 100, Remarks()
    placed(timing(100, remarks, None), *arriving(sent_s[sent_s % 1.1 < 0.7]))
    assert any("samples stop in every swing" in remark.text for remark in remarks)


@pytest.mark.parametrize("rate_hz", [None, 50])
def test_a_clock_of_whole_seconds_gives_the_rate_and_the_holes(rate_hz):
    true_s = np.concatenate([np.arange(1000), np.arange(1500, 2500)]) / 50
    times_s, _ = placed(timing(rate_hz), np.split(1_740_000_000 + (true_s + 0.3) // 1, 100))
    assert np.median(np.diff(times_s)) == pytest.approx(0.02)
    assert np.diff(times_s).max() == pytest.approx(10, abs=1)


def test_two_stale_packets_in_a_row_are_no_reboot_either():
    packets = packets_of(120)
    times_s, _ = placed(DeviceClock(1e-3), [*packets[:100], *packets[3:5], *packets[100:]])
    assert times_s == pytest.approx(np.arange(480) / 100)


def test_a_files_time_may_not_step_back_between_two_reads():
    with pytest.raises(StepBackError, match="from 30 to 20"):
        placed(RecordedClock(1e-3), [[0, 10, 20, 30], [20, 30, 40]])
