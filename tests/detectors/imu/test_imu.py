import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from streamgait import Block, detect, open_recording
from tests.support import events_of, only, share_found, times, walk

NAMES = [f"left_{role}_{axis}" for role in ("acc", "gyr") for axis in "xyz"]


def left_foot(rate_hz=100):
    walker, block = walk("imu", rate_hz=rate_hz)
    return walker.steps("left", 29).strikes_s, Block(NAMES, block.values[:, :6], block.times_s)


def turned(values, seed):
    return Rotation.random(None, seed).apply(values.reshape(-1, 3)).reshape(values.shape)


@pytest.mark.parametrize("rate_hz", [50, 100, 204.8, 1000])
def test_finds_the_strikes_at_any_rate(rate_hz):
    strikes_s, block = left_foot(rate_hz)
    found_s = times(events_of(block))
    assert share_found(strikes_s[1:], found_s, 0.04) == 1 and len(found_s) <= len(strikes_s) + 1


@pytest.mark.parametrize("record", ["voisard/1-1_lf.txt", "tripod/LS.csv", "ngimu/short_walk.csv"])
def test_a_rotation_of_the_sensor_moves_no_event(data, record):
    block = Block.join(list(open_recording(data / record).blocks()))
    contacts = lambda events: [e.time_s for e in events if e.type in ("heel_strike", "toe_off")]  # noqa: E731
    expected = contacts(events_of(block))
    for seed in range(5):
        found = contacts(
            events_of(Block(block.channels, turned(block.values, seed), block.times_s))
        )
        assert len(found) > 25 and found == pytest.approx(expected, abs=0.001)


@pytest.mark.parametrize("seed", range(3))
def test_it_recovers_from_a_slip(seed):
    strikes_s, block = left_foot()
    block.values[1200:] = turned(block.values[1200:], seed)
    assert share_found(strikes_s[strikes_s > 14.5], times(events_of(block)), 0.04) == 1


@pytest.mark.parametrize(
    ("acc", "gyr", "smoothing"),
    [(0.02, 0.2, 0.3), (0.2, 5, 20), (10, 200, 0.3), (10, 200, 2), (5, 150, 5)],
)
def test_rest_standing_and_shaking_give_no_steps(acc, gyr, smoothing):
    noise = gaussian_filter1d(np.random.default_rng(0).normal(size=(6000, 6)), smoothing, axis=0)
    values = noise / noise.std() * np.repeat([acc, gyr], 3) + [0, 0, 9.81, 0, 0, 0]
    events = events_of(Block(NAMES, values), rate_hz=100)
    assert all(event.type == "placement" and event.place == "wrist" for event in events)


def test_a_sensor_that_was_handled_before_it_was_put_on_loses_few_steps():
    noise = gaussian_filter1d(np.random.default_rng(0).normal(size=(3000, 6)), 5, axis=0)
    handled = noise / noise.std() * np.repeat([5, 150], 3) + [0, 0, 9.81, 0, 0, 0]
    strikes_s, block = left_foot()
    events = events_of(Block(NAMES, np.vstack([handled, block.values])), rate_hz=100)
    assert [event.place for event in only(events, "placement")] == ["wrist", "foot"]
    assert share_found(30 + strikes_s[3:], times(events), 0.05) == 1


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda v: v / np.repeat([9.81, 1], 3), "--unit acc=g"),
        (lambda v: v * np.repeat([102, 1], 3), "far above gravity"),
        (lambda v: v / np.repeat([1, 57.3], 3), "--unit gyr=rad/s"),
        (lambda v: v * np.repeat([1, 57.3], 3), "beyond any foot"),
        (lambda v: v - [0, 0, 9.81, 0, 0, 0], "no gravity"),
        (lambda v: v.clip(-250, 250), "saturated"),
    ],
)
def test_what_is_wrong_is_named_once(spoil, reason):
    _, block = left_foot()
    (fault,) = only(events_of(Block(NAMES, spoil(block.values), block.times_s)), "sensor_fault")
    assert reason in fault.reason


def test_a_saturated_gyroscope_still_gives_strikes():
    strikes_s, block = left_foot()
    found_s = times(events_of(Block(NAMES, block.values.clip(-250, 250), block.times_s)))
    assert share_found(strikes_s[1:], found_s, 0.05) == 1


def test_a_sensor_that_holds_its_values_in_a_dropout_is_not_saturated(data):
    _, block = left_foot()
    for peak in np.argsort(np.abs(block.values[:, 4]))[-40:]:
        block.values[peak : peak + 8] = block.values[peak]
    assert not only(events_of(block), "sensor_fault")
    for path in sorted(data.glob("truong/N*.gz"))[:12]:
        assert not any("saturated" in e.reason for e in only(detect(path), "sensor_fault")), path


def test_a_runners_flight_is_no_missing_gravity():
    times_s = np.arange(1000) / 100
    values = np.zeros((1000, 6))
    values[:, 2] = np.maximum(30.8 * np.sin(2 * np.pi * 2.8 * times_s), 0)
    values[:, 3] = 60 * np.sin(2 * np.pi * 1.4 * times_s)
    assert not only(events_of(Block(NAMES, values, times_s)), "sensor_fault")


def test_pressure_and_imu_together_give_one_set_of_events(data):
    path = data / "moticon/230927_102114.txt"
    assert only(detect(path), "heel_strike") == only(detect(path, model="insole"), "heel_strike")
    assert share_found(times(detect(path)), times(detect(path, model="imu")), 0.1) == 1
    assert {event.method for event in only(detect(path), "mtc")} == {"imu"}


def test_foot_and_shank_agree(data):
    foot, shank = (only(detect(data / f"tripod/{name}.csv"), "stride") for name in ("LF", "LS"))
    assert abs(len(foot) - len(shank)) <= 2 and len(foot) > 105
    assert np.median([s.stride_s for s in shank]) == pytest.approx(
        np.median([s.stride_s for s in foot]), abs=0.005
    )
