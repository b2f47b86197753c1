import numpy as np
import pytest

from streamgait import Block, Engine, summarise, summarise_bouts
from tests.contracts.test_engine import feet_of
from tests.support import events_of, json_rows, only, times, walk, write_csv

REST_S = 12


def a_day(sensors="force", paces=(1.0, 1.3, 1.0), seconds=20):
    """Several walks with standing between them. `paces` says how many times slower each one is."""
    rng, pieces = np.random.default_rng(0), []
    for seed, pace in enumerate(paces):
        walker, block = walk(sensors, seconds, seed=seed)
        first, last = walker.steps("left", seconds - 2).strikes_s[[1, -1]] + 0.07
        at_s = np.arange(first, last, 0.01 / pace)
        values = np.column_stack([np.interp(at_s, block.times_s, own) for own in block.values.T])
        if pieces and sensors == "markers":
            values += pieces[-1][-1] - values[0]
        pieces += [values, values[-1] + rng.normal(0, 0.05, (100 * REST_S, values.shape[1]))]
    values = np.vstack(pieces)
    return Block(block.channels, values, np.arange(len(values)) / 100)


def test_a_bout_ends_after_a_pause_and_sums_its_walk_up():
    events = events_of(a_day("markers"))
    bouts, strikes = only(events, "bout"), only(events, "heel_strike")
    assert len(bouts) == 3 and sum(bout.steps for bout in bouts) == len(strikes)
    for bout in bouts:
        end_s = bout.time_s + bout.duration_s
        assert bout.detected_s == pytest.approx(end_s + 3.5, abs=0.011)
        assert min(abs(strike.time_s - end_s) for strike in strikes) < 1e-5
        rate = 60 * (bout.steps - 1) / bout.duration_s
        assert bout.cadence_steps_per_min == pytest.approx(rate, rel=0.02)
        own = [s for s in only(events, "stride") if bout.time_s < s.time_s < end_s + 0.01]
        assert bout.distance_m == pytest.approx(sum(s.length_m for s in own) / 2, rel=0.02)
    assert bouts[1].cadence_steps_per_min < 0.8 * bouts[0].cadence_steps_per_min


def test_bouts_do_not_depend_on_how_the_samples_come():
    block = a_day()
    expected = only(events_of(block), "bout")
    assert len(expected) == 3 and expected[0].distance_m is None
    assert only(events_of(block, range(0, len(block), 3)), "bout") == expected
    engine, feet = Engine(), feet_of(block)
    events = [e for foot in feet for e in engine.push(foot[:0])]
    for row in range(0, len(block), 700):
        events += [e for foot in feet for e in engine.push(foot[row : row + 700])]
    assert only(events, "bout") == expected


def test_one_foot_counts_the_others_steps_too():
    block = a_day()
    one, both = (only(events_of(own), "bout") for own in (feet_of(block)[0], block))
    assert [bout.steps for bout in one] == pytest.approx([bout.steps for bout in both], abs=2)


def test_the_end_of_the_samples_ends_a_bout_once():
    engine = Engine()
    assert not only(events := engine.push(walk()[1]), "bout")
    (bout,) = only(engine.flush(), "bout")
    assert bout.steps == len(only(events, "heel_strike")) and not engine.flush()


def test_a_stride_or_two_steps_are_no_bout():
    block = walk()[1]
    third_s = times(events_of(block))[2]
    short = events_of(feet_of(block)[0][: round(100 * third_s) - 5])
    assert len(only(short, "stride")) == 1 and not only(short, "bout")
    assert only(events_of(feet_of(block)[0][: round(100 * third_s) + 20]), "bout")


def test_a_gap_in_a_pause_ends_the_bout_when_the_samples_resume():
    block = walk()[1]
    later = Block(block.channels, block.values, block.times_s + 100)
    first, second = only(events_of(Block.join([block, later])), "bout")
    assert first.detected_s == 100 and second.time_s > 100


def test_a_slow_bout_is_no_outlier():
    events = events_of(a_day())
    left = summarise(events)[0]
    assert left.left_out <= 2 and summarise(only(events, "stride"))[0].left_out > 10
    quick, slow, _ = (each.feet[0] for each in summarise_bouts(events))
    assert slow.stride.mean_s / quick.stride.mean_s == pytest.approx(1.3, abs=0.06)


def test_the_summary_and_the_report_go_bout_by_bout(command, tmp_path):
    path = write_csv(tmp_path / "day.csv", a_day())
    left, _ = json_rows(command("summary", path)[1])
    assert len(left["bouts"]) == 3 and sum(b["strides"] for b in left["bouts"]) == left["strides"]
    assert command("report", path, "-o", tmp_path / "day.html")[0] == 0
    page = (tmp_path / "day.html").read_text("utf-8")
    assert "3 bouts" in page and page.count(f"<td>{left['bouts'][1]['duration_s']:.1f}</td>") == 1
