"""The insole models on gaitndd, the paper's Table II, and cheap sensors."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from benchmarks.baselines import threshold, unbiased
from benchmarks.common import Setting, of_lab, table, times_of
from streamgait import Analysis, Block, Engine, Event, Model
from streamgait.recordings.recording import LABEL_TYPES, Labels
from streamgait.samples import Floats
from streamgait.training.augment.force import adc_counts, divider, load_of
from streamgait.training.bundled import PAD_SETS, PANT_RECORDS, held_out, labs_left_out
from streamgait.training.data.datasets import load_sets
from streamgait.training.data.walks import Walk
from streamgait.training.methods import Fold, outcomes
from streamgait.training.scoring import WalkResult, match, score

# Pant and Krishnan's Table II, control1 to control16: errors in units of 1e-4 s.
PAPER_MEAN_ERRORS = (2, 9, 4, 2, 4, 7, 4, 10, 1.2, 1.3, 6, 12, 4, 15, 5, 0)
PAPER_SD_ERRORS = (
    1.8,
    1.13,
    3.31,
    0.34,
    6.52,
    1.47,
    0.26,
    0.35,
    0.21,
    1.45,
    2.58,
    0.3,
    0.46,
    3.61,
    7.77,
    2.25,
)
SWITCH_LEVELS = (0.1, 0.2, 0.3, 0.5)  # of the force's range
SHORTEST_PHASE_S = 0.2  # a switch's shorter states are bounce, scuffs and dips, not gait
FSR_DEAD_BAND, FSR_BITS = 0.05, 10
CONTACT_N = 50.0


def run(setting: Setting) -> None:
    all_labs = held_out("insole", setting.data, setting.keep)
    folds = of_lab(all_labs, "gaitndd")
    walks = load_sets(setting.data, "gaitndd")
    pant = held_out("pant2014", setting.data)
    simple = {w.name: (w.labels, threshold(_left(w), 300.0)) for w in walks}
    table(
        "gaitndd, left foot, people held out",
        [
            _row("insole, all 49", outcomes(folds)),
            _row("threshold, all 49", unbiased(list(simple.values()))),
            _row("pant2014, the 42 not trained on", outcomes(pant)),
        ],
    )
    ours, plain = _beside_the_threshold(all_labs)
    table(
        "gaitpdb, both feet, people held out",
        [_row("insole", ours), _row("threshold", unbiased(plain))],
    )
    default = {walk.name: walk.events(model) for model, _, test in folds for walk in test}
    controls = sorted((w for w in walks if "control" in w.name), key=lambda w: int(w.name[7:]))
    errors = np.array(
        [
            [*_stride_errors(w, w.events(pant[0][0])), *_stride_errors(w, default[w.name])]
            for w in controls
        ]
    )
    errors = np.column_stack([PAPER_MEAN_ERRORS, errors[:, ::2], PAPER_SD_ERRORS, errors[:, 1::2]])
    names = [w.name + "*" * (w.name in PANT_RECORDS) for w in controls]
    columns = [
        f"{what}: {who}" for what in ("mean", "SD") for who in ("paper", "pant2014", "insole")
    ]
    rows = [
        *zip(names, errors, strict=True),
        ("average", errors.mean(axis=0)),
        ("median", np.median(errors, axis=0)),
    ]
    table(
        "Table II: error of the stride time's mean and SD, in 1e-4 s (* trained pant2014)",
        (
            {"record": name} | dict(zip(columns, values.round(1).tolist(), strict=True))
            for name, values in rows
        ),
    )
    feet = {"gaitndd": list(_held_out_feet(folds)), "gaitpdb": list(_gaitpdb_feet(all_labs))}
    table("Cheap sensors modelled on real force, within 100 ms", _cheap_sensors(feet))
    table("Switches on both feet of every walk, against their own edges", _switches(setting))
    table("Strikes in two minutes of random edges, at 100 Hz", _random_edges())


def _left(walk: Walk) -> Floats:
    return np.concatenate([block.values[:, 0] for block in walk.blocks])


def _row(name: str, found: Sequence[WalkResult]) -> dict[str, Any]:
    near = score(found, "heel_strike", 0.05).summary()
    return {
        "model": name,
        "strikes": near["labelled"],
        "F1 50 ms": near["f1"],
        "F1 100 ms": score(found, "heel_strike", 0.1).summary()["f1"],
        "error ms": near["error_ms"],
        "delay median ms": near["delay_median_ms"],
        "delay p99 ms": near["delay_p99_ms"],
        "toe off F1 100 ms": score(found, "toe_off", 0.1).summary()["f1"] or None,
    }


def _stride_errors(walk: Walk, events: list[Event]) -> tuple[float, float]:
    """As in the paper, from the differences of all strikes in the labelled span."""
    truth_s = walk.labels.of("heel_strike", "left")
    found_s = times_of(events, "left")
    found_s = found_s[walk.labels.covers("heel_strike", "left", found_s, 0.1)]
    true, found = np.diff(truth_s), np.diff(found_s)
    return abs(true.mean() - found.mean()) * 1e4, abs(true.std() - found.std()) * 1e4


def crossings_s(times_s: Floats, force_n: Floats) -> Floats:
    """Where the force rises through 50 N after 100 ms below it, and goes on to 200 N."""
    rising = np.flatnonzero((force_n[1:] >= 50) & (force_n[:-1] < 50)) + 1
    steps = [
        at
        for at in rising
        if force_n[max(at - 10, 0) : at].max() < 50 and force_n[at : at + 40].max() > 200
    ]
    return np.take(times_s, np.array(steps, int))


def on_other_hardware(setting: Setting) -> tuple[list[WalkResult], list[WalkResult]]:
    """What a model that never saw gaitpdb finds there, and what the threshold does."""
    return _beside_the_threshold(labs_left_out("insole", PAD_SETS, setting.data, setting.keep))


def _beside_the_threshold(folds: Sequence[Fold]) -> tuple[list[WalkResult], list[WalkResult]]:
    feet = list(_gaitpdb_feet(folds))
    return (
        [(labels, _events(model, force, rate_hz)) for model, force, rate_hz, labels in feet],
        [(labels, threshold(force, rate_hz)) for _, force, rate_hz, labels in feet],
    )


Foot = tuple[Model, Floats, int, Labels]
"""A model that never saw this foot, its force, that force's rate in hertz, and its events."""


def _held_out_feet(folds: Sequence[Fold]) -> Iterator[Foot]:
    for model, _, test in folds:
        for walk in test:
            yield model, _left(walk), 300, walk.labels


def _gaitpdb_feet(folds: Sequence[Fold]) -> Iterator[Foot]:
    """gaitpdb has no labels, so its contacts are where the force crosses 50 N."""
    for model, _, test in of_lab(folds, "gaitpdb"):
        for walk in test:
            for pads in np.hsplit(Block.join(list(walk.blocks)).values, 2):
                force_n = pads.sum(axis=1)
                strikes_s = crossings_s(np.arange(len(force_n)) / 100, force_n)
                _, toe_offs_s = _edges_s(force_n >= CONTACT_N, 100)
                yield model, force_n, 100, _labels(strikes_s, toe_offs_s)


def _forces(setting: Setting, name: str) -> Iterator[tuple[Floats, int]]:
    for walk in load_sets(setting.data, name):
        (block,) = walk.blocks
        for force in block.values.T[:2]:
            yield force, 300 if name == "gaitndd" else 100


def _labels(*times_s: Floats) -> Labels:
    return Labels(
        {(kind, "left"): at.tolist() for kind, at in zip(LABEL_TYPES, times_s, strict=True)}
    )


def _edges_s(closed: np.typing.NDArray[np.bool_], rate_hz: float) -> tuple[Floats, Floats]:
    """The rising and the falling edges that begin a lasting change."""
    starts = np.flatnonzero(np.diff(closed)) + 1
    lasting = starts[np.diff(starts, append=len(closed)) >= SHORTEST_PHASE_S * rate_hz]
    edges = lasting[np.diff(closed[lasting], prepend=closed[0])]
    return edges[closed[edges]] / rate_hz, edges[~closed[edges]] / rate_hz


def _switch(force: Floats, level: float = 0.2) -> Floats:
    return np.where(np.isnan(force), np.nan, load_of(force) > level)


def _fsr(half_load: float) -> Callable[[Floats], Floats]:
    return lambda force: adc_counts(divider(load_of(force), FSR_DEAD_BAND, half_load), FSR_BITS)


def _events(model: Model | None, signal: Floats, rate_hz: float) -> list[Event]:
    engine = Engine(model=model, rate_hz=rate_hz, analysis=Analysis(symmetry=False))
    return engine.push(Block(["left_force"], signal))


def _stance_errors_ms(labels: Labels, events: Sequence[Event]) -> Floats:
    """For each strike that was found, the time to the next toe off less the true one."""
    truth_s, found_s = labels.of("heel_strike", "left"), times_of(events, "left")
    pairs = np.array(match(truth_s, found_s, 0.1), int).reshape(-1, 2)

    def stances_s(strikes_s: Floats, toe_offs_s: Floats) -> Floats:
        ends_s = np.append(toe_offs_s, np.nan)[np.searchsorted(toe_offs_s, strikes_s)]
        return np.asarray(ends_s - strikes_s)

    errors_s = stances_s(found_s[pairs[:, 1]], times_of(events, "left", "toe_off")) - stances_s(
        truth_s[pairs[:, 0]], labels.of("toe_off", "left")
    )
    return np.asarray(1e3 * errors_s[np.isfinite(errors_s)])


def _cheap_sensors(feet: dict[str, list[Foot]]) -> Iterator[dict[str, Any]]:
    sensors: dict[str, tuple[Callable[[Floats], Floats], int]] = {
        "force, 100 Hz": (np.asarray, 100),
        "switch at 20%, 100 Hz": (_switch, 100),
        "saturating FSR, 100 Hz": (_fsr(0.1), 100),
        "nearly square FSR, 100 Hz": (_fsr(0.02), 100),
        "force, 20 Hz": (np.asarray, 20),
        "force, 10 Hz": (np.asarray, 10),
    }
    for data, own in feet.items():
        for name, (sense, rate_hz) in sensors.items():
            ours: list[WalkResult] = []
            simple: list[WalkResult] = []
            for model, force, native_hz, labels in own:
                signal = sense(force)[:: native_hz // rate_hz]
                ours.append((labels, _events(model, signal, rate_hz)))
                simple.append((labels, threshold(signal, rate_hz)))
            row: dict[str, Any] = {"data": data, "signal": name}
            for prefix, found in (("", ours), ("threshold: ", unbiased(simple))):
                strikes = score(found, "heel_strike", 0.1).summary()
                row[prefix + "F1"] = strikes["f1"]
                row[prefix + "error ms"] = strikes["error_ms"]
                row[prefix + "delay ms"] = strikes["delay_median_ms"]
            stance_ms = np.concatenate([_stance_errors_ms(*outcome) for outcome in ours])
            yield row | {"stance bias ms": round(float(np.median(stance_ms)))}


def _switches(setting: Setting) -> Iterator[dict[str, Any]]:
    """No network takes part here, and every edge counts, from a record's first sample on."""
    for data, rate_hz in (("gaitndd", 300), ("gaitndd", 100), ("gaitpdb", 100)):
        for level in SWITCH_LEVELS:
            tally, stance_ms = np.zeros(3), []
            for force, native_hz in _forces(setting, data):
                signal = _switch(force, level)[:: native_hz // rate_hz]
                edges_s, events = _edges_s(signal > 0, rate_hz), _events(None, signal, rate_hz)
                found_s = times_of(events, "left")
                tally += len(match(edges_s[0], found_s, 0.1)), len(edges_s[0]), len(found_s)
                stance_ms.append(_stance_errors_ms(_labels(*edges_s), events))
            close = np.abs(np.concatenate(stance_ms)) <= 20
            yield {
                "data": f"{data}, {rate_hz} Hz",
                "closes at, %": round(100 * level),
                "rising edges": int(tally[1]),
                "found, %": round(100 * tally[0] / tally[1], 2),
                "strikes at no such edge, %": round(100 - 100 * tally[0] / tally[2], 2),
                "stance within 20 ms, %": round(100 * float(close.mean()), 2),
            }


def _random_edges() -> Iterator[dict[str, Any]]:
    rng = np.random.default_rng(1)
    for dwell_s in (0.05, 0.2, 0.5, 1.0):
        signals = (rng.random((200, 12_000)) < 0.01 / dwell_s).cumsum(axis=1) % 2
        strikes = [len(times_of(_events(None, signal, 100), "left")) for signal in signals]
        yield {
            "mean time between edges, s": dwell_s,
            "rising edges": round(60 / dwell_s),
            "strikes, mean of 200 streams": round(float(np.mean(strikes)), 2),
            "streams with none, %": round(100 * strikes.count(0) / len(strikes), 1),
        }
