"""The polarity judge on people and labs outside its fit. Run as a module, it refits the weights."""

import os
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import wfdb
from scipy.optimize import minimize
from scipy.signal import butter, lfilter, sosfilt
from scipy.special import expit

from benchmarks.common import Setting, best_s, table
from firmware_sim.walker import Walker
from streamgait.channels import SIDES
from streamgait.intake.polarity import BUNDLED, WEIGHTS_FILE, Polarity, Sense
from streamgait.kernels import plateaus
from streamgait.samples import Floats
from streamgait.training.datasets import load_sets

Random = np.random.Generator
Signal = tuple[Floats, Floats]
VERDICTS = (Sense.RISES, Sense.DOUBT, Sense.FALLS)
FOLDS, UNITS, DECAY = 3, 14, 2e-5
DRAWS = {"gaitndd": 140, "gaitpdb": 60, "marpino": 80, "ryu-thigh": 200, "rbds-running": 40}
"""The labs in the fit, and the windows drawn from a sensor. A whole foot gets five times that."""
GAITPDB_PARTS = (("heel", [0]), ("heel", [1, 2]), ("fore", [5]), ("fore", [6]), ("fore", [7]))
UNUSABLE = ("hunt20", 1)
"""Faulty, so kept out of the fit. It is played upright, where it must not be turned over."""
FORMS = ("linear", "divider", "switch", "noisy switch")


@dataclass(frozen=True)
class Foot:
    """An upright recording, 0 in swing and 1 at the peaks, with the strikes that count strides."""

    lab: str
    person: str
    part: str
    rate_hz: float
    load: Floats
    strikes_s: Floats

    @property
    def fold(self) -> int:
        return zlib.crc32(self.person.encode()) % FOLDS

    def mid_walk_s(self, rng: Random) -> float:
        """A random moment with four strides to come, or the start if there is none."""
        ahead_s = self.strikes_s[5:] - self.strikes_s[:-5]
        if len(ahead_s) == 0:
            return 0.0
        at = rng.choice(np.flatnonzero(ahead_s <= 1.3 * np.median(ahead_s)))
        return float(rng.uniform(*self.strikes_s[at : at + 2]))

    def strides(self, start_s: float, stop_s: float) -> float:
        """Counted from the first strike, if the start lies before it."""
        counts = np.interp([start_s, stop_s], self.strikes_s, np.arange(len(self.strikes_s)))
        return float(counts[1] - counts[0])

    def sampled(self, form: str, start_s: float, seconds: float, rng: Random) -> Signal:
        """A stretch at some rate from 20 to 300 Hz, with no filter before the sampling."""
        rate_hz = 10 if form == "10 Hz" else min(rng.choice([20, 30, 50, 100, 300]), self.rate_hz)
        stop_s = min(start_s + seconds, (len(self.load) - 1) / self.rate_hz)
        times_s = np.arange(start_s, stop_s, 1 / rate_hz)
        return times_s, self.load[np.round(times_s * self.rate_hz).astype(int)]


def sensed(form: str, times_s: Floats, load: Floats, rng: Random) -> Signal:
    """What other hardware would have read. The negative of a divider is the FSR on a pull-up."""
    if "switch" in form:
        closed = (load > rng.uniform(0.1, 0.5)).astype(float)
        if form == "switch" or len(load) < 2:
            return times_s, closed
        lag = np.exp((times_s[0] - times_s[1]) / rng.choice([0.001, 0.001, 0.01, 0.02]))  # an RC
        noise = rng.normal(0, rng.choice([0.003, 0.01, 0.03]), len(load))
        return times_s, lfilter([1 - lag], [1, -lag], closed) + noise
    if form == "divider" or (form == "10 Hz" and rng.random() < 0.5):
        knee = np.exp(rng.uniform(np.log(0.07), 0))  # the load at which R equals the resistor
        load = np.maximum(load + rng.uniform(-0.06, 0.04), 0)  # a dead zone, or tight laces
        load = (1 + knee) * load / (load + knee)
    return times_s, load + rng.normal(0, rng.choice([0, 0.002, 0.006]), len(load))


def another_walker(times_s: Floats, load: Floats, rng: Random) -> Signal:
    """For the fit: another pace, sharper peaks, and a shoe that presses at the stride's rhythm."""
    if rng.random() < 0.5 and len(load) > 1:
        echo = np.interp(times_s + rng.uniform(-0.3, 0.3), times_s, load)
        load = load + rng.uniform(-0.06, 0.06) * (echo - 0.5)
    sharpness = rng.random() ** 3
    load = (load + sharpness * np.maximum(load, 0) ** 2) / (1 + sharpness)
    return times_s * rng.uniform(0.85, 1.2), load


def feet_of(data: Path) -> Iterator[Foot]:
    for path in sorted(data.glob("gaitndd/*.hea")):
        for side, force in enumerate(wfdb.rdrecord(str(path.with_suffix(""))).p_signal.T):
            part = "unusable" if (path.stem, side) == UNUSABLE else "foot"
            yield _foot("gaitndd", path.stem, part, 300, force)
    for path in sorted(data.glob("gaitpdb/*_*.txt")):
        for sensors in np.hsplit(np.loadtxt(path)[:, 1:17], 2):
            whole = _foot("gaitpdb", path.stem[:6], "foot", 100, sensors.sum(axis=1))
            yield whole
            for part, columns in GAITPDB_PARTS:
                force = sensors[:, columns].sum(axis=1)
                yield _foot("gaitpdb", whole.person, part, 100, force, whole.strikes_s)
    for pattern, rate_hz, parts in (
        ("marpino/*_foot.csv.gz", 100, {"force_rear": "heel", "force_fore": "fore"}),
        ("ryu-thigh/*.gz", 100, {"heel_fsr": "heel"}),
        ("rbds-running/*.gz", 150, {"force": "run"}),
    ):
        for path in sorted(data.glob(pattern)):
            sheet = np.genfromtxt(path, delimiter=",", names=True)
            for name in sheet.dtype.names or ():
                for part in (part for word, part in parts.items() if word in name):
                    person = path.name.split("_")[0]
                    yield _foot(path.parent.name, person, part, rate_hz, sheet[name])
    for walk in load_sets(data, "moticon", "wood2024"):
        for foot in SIDES:
            if (signal := walk.signal(foot, ["force"], 100)) is not None:
                yield _foot(walk.person.split("/")[0], walk.person, "foot", 100, signal[:, 0])
    for seed, stride_s in enumerate(np.linspace(0.8, 1.8, 6)):
        force = Walker(seed, stride_s=stride_s).read(60).values[:, 0]
        yield _foot("simulator", str(seed), "foot", 300, force)


def _foot(
    lab: str, person: str, part: str, rate_hz: float, force: Floats, strikes_s: Floats | None = None
) -> Foot:
    low, high = np.nanpercentile(force[: round(150 * rate_hz)], [4, 98])
    load = (force - low) / (high - low)
    if strikes_s is None:
        strikes_s = _strikes(load, rate_hz)
    return Foot(lab, person, part, rate_hz, load, strikes_s)


def _strikes(load: Floats, rate_hz: float) -> Floats:
    """Each rise past 55% of the whole record's range that follows a fall under 30%."""
    clear = np.flatnonzero((load > 0.55) | (load < 0.3))
    rises: Floats = clear[1:][np.diff((load[clear] > 0.55).astype(int)) > 0] / rate_hz
    return rises[np.diff(rises, prepend=-1) > 0.5]


STILL = ("noise", "flicker", "drift", "sine sway", "random sway")


def still(kind: str, seconds: float, rng: Random) -> Signal:
    """A sensor on which nobody walks."""
    rate_hz = rng.choice([10, 20, 50, 100, 300])
    times_s = np.arange(0, seconds, 1 / rate_hz)
    noise = rng.normal(size=len(times_s))
    if kind == "noise":
        return times_s, noise
    if kind == "flicker":
        if rng.random() < 0.5:
            return times_s, np.round(rng.random() + rng.uniform(0.1, 0.6) * noise)
        flips = rng.random(len(times_s)) < rng.uniform(0.2, 5) / rate_hz
        return times_s, np.cumsum(flips) % 2.0
    if kind == "drift":
        force = np.cumsum(noise) / np.sqrt(rate_hz) + rng.normal() * times_s
    elif kind == "sine sway":
        force = np.sin(2 * np.pi * (rng.uniform(0.1, 2) * times_s + rng.random()))
    else:
        force = sosfilt(
            butter(rng.choice([2, 4]), rng.uniform(0.2, 3), fs=rate_hz, output="sos"), noise
        )
        force /= force.std()
    force += rng.normal(0, rng.choice([0, 0.01, 0.05, 0.2]), len(force))
    return times_s, np.round(force * rng.choice([3, 10, 1000]))


def standing(foot: Foot) -> Signal:
    """The start of a recording, until 2 s before the foot is first unloaded."""
    count = max(int(np.argmax(foot.load < 0.15) - 2 * foot.rate_hz), 0)
    return np.arange(count) / foot.rate_hz, foot.load[:count]


@dataclass(frozen=True)
class Examples:
    """Windows' cues, how much each counts, and the chances of "rises" (or NaN) and of "steps"."""

    cues: Floats
    worth: Floats
    rises: Floats
    steps: Floats
    owners: list[Foot | None]


def examples(feet: Sequence[Foot]) -> Examples:
    rng, rows = np.random.default_rng(0), []
    scratch = np.empty((3, plateaus.GRID_POINTS))

    def add(signal: Signal, owner: Foot | None, worth: float, rises: float, steps: float) -> None:
        cues = np.empty((4, len(plateaus.CUES)))
        phases = plateaus.survey(*signal, scratch, cues)[0]
        if phases >= 0:  # Verdicts rest on three phases or more, so those matter most.
            rows.append((cues[:2], worth * (1 if phases >= 3 else 0.25), rises, steps, owner))

    for foot in feet:
        if foot.lab not in DRAWS or foot.part == "unusable" or len(foot.strikes_s) < 3:
            continue
        for draw in range(DRAWS[foot.lab] * (5 if foot.part == "foot" else 1)):
            form = str(rng.choice([*FORMS, "10 Hz"], p=[0.33, 0.5, 0.02, 0.07, 0.08]))
            start_s, seconds = foot.mid_walk_s(rng), rng.uniform(0.4, rng.choice([4, 8]))
            if draw % 5 == 0:
                stop_s = foot.strikes_s[0] + rng.uniform(0, 4)
                start_s, seconds = max(stop_s - 8, 0), min(stop_s, 8)
            signal = another_walker(*foot.sampled(form, start_s, seconds, rng), rng)
            worth = 2 if foot.part == "foot" else 1  # A whole foot is the commoner sensor.
            add(sensed(form, *signal, rng), foot, worth, 0.5 if "switch" in form else 1, 1)
        times_s, load = standing(foot)
        for stop in range(0, len(load), round(foot.rate_hz / 4)):
            add((times_s[:stop], load[:stop]), foot, 2, np.nan, 0)
    for kind in STILL * 16000:
        add(still(kind, rng.uniform(1, 10), rng), None, 2, np.nan, 0)
    *columns, owners = zip(*rows, strict=True)
    cues, worths, rises, steps = (np.array(column, float) for column in columns)
    return Examples(cues, worths, rises, steps, list(owners))


def fit(known: Examples, keep: Callable[[Foot], bool] = lambda _: True) -> Floats:
    """The weights of `plateaus.weigh`, by the cross entropy of both its answers."""
    kept = np.array([owner is None or keep(owner) for owner in known.owners])
    cues, rises, steps = known.cues[kept], known.rises[kept], known.steps[kept]
    mean, spread = np.repeat(cues.mean(axis=(0, 1)), 2), np.repeat(cues.std(axis=(0, 1)), 2)
    inputs = np.stack(
        [way.transpose(0, 2, 1).reshape(len(cues), -1) for way in (cues, cues[:, ::-1])]
    )
    inputs = np.dstack([(inputs - mean) / spread, np.ones((2, len(cues)))]).astype(np.float32)
    worth = np.stack([np.isfinite(rises), np.ones(len(cues))]) * known.worth[kept] / len(cues)
    targets = np.stack([np.nan_to_num(rises), steps])

    def loss(flat: Floats) -> tuple[float, Floats]:
        weights = flat.reshape(-1, UNITS).astype(np.float32)
        up, turned = np.tanh(inputs @ weights[:-3])
        odds = np.stack(
            [(up - turned) @ weights[-3], (up + turned) @ weights[-2] + weights[-1].sum()]
        )
        errors = (worth * (expit(odds) - targets)).astype(np.float32)
        odd, even = np.outer(errors[0], weights[-3]), np.outer(errors[1], weights[-2])
        gradient = [
            inputs[0].T @ ((even + odd) * (1 - up**2))
            + inputs[1].T @ ((even - odd) * (1 - turned**2)),
            errors[0] @ (up - turned),
            errors[1] @ (up + turned),
            np.full(UNITS, errors[1].sum()),
        ]
        entropy = np.sum(worth * (np.logaddexp(0, odds) - targets * odds))
        return entropy + DECAY * flat @ flat, np.vstack(gradient).ravel() + 2 * DECAY * flat

    first = np.random.default_rng(0).normal(0, 0.2, (len(mean) + 4) * UNITS)
    best = minimize(loss, first, jac=True, method="L-BFGS-B", options={"maxiter": 700})
    weights: Floats = best.x.reshape(-1, UNITS)
    weights[:-4] /= spread[:, None]
    weights[-4] -= mean @ weights[:-4]
    return weights.round(3)


def play(judge: Polarity, times_s: Floats, force: Floats) -> dict[Sense, float]:
    """Call a judge as the intake does. Returns when it first took each sense."""
    first_s: dict[Sense, float] = {}
    now_s = times_s[0] + 0.25
    while now_s <= times_s[-1] and not judge.confirmed:
        start, stop = np.searchsorted(times_s, [now_s - 8, now_s], "right")
        judge.consider(times_s[start:stop], force[start:stop])
        first_s.setdefault(judge.sense, float(now_s))
        now_s += 2 if judge.sense in (Sense.RISES, Sense.FALLS) or judge.is_switch else 0.25
    return first_s


def duty_says_falls(foot: Foot, times_s: Floats, force: Floats) -> bool:
    """The baseline: over the first three strides, the reading is mostly in its lower half."""
    ahead_s = foot.strikes_s[foot.strikes_s >= times_s[0]][:4]
    part = force[(times_s >= ahead_s[0]) & (times_s < ahead_s[-1])]
    return bool(np.mean(part < np.nanpercentile(part, [2, 98]).mean()) > 0.5)


def trials(feet: Sequence[Foot], weights: Callable[[Foot], Floats]) -> Iterator[dict[str, Any]]:
    """Each foot in each form, from its true start and from five in mid-walk, and each negated."""
    rng = np.random.default_rng(1)
    for foot in feet:
        for form in (*FORMS, "10 Hz") if len(foot.strikes_s) >= 4 else ():
            for start_s in (0.0, *(foot.mid_walk_s(rng) for _ in range(5))):
                times_s, force = sensed(form, *foot.sampled(form, start_s, np.inf, rng), rng)
                for sign in (1,) if foot.part == "unusable" or form == "10 Hz" else (1, -1):
                    judge = Polarity(weights(foot))
                    first_s = play(judge, times_s, sign * force)
                    yield {
                        "foot": foot,
                        "form": form,
                        "start_s": start_s,
                        "way": "upright" if sign > 0 else "inverted",
                        "last": judge.sense,
                        "strides": {s: foot.strides(start_s, at_s) for s, at_s in first_s.items()},
                        "duty": duty_says_falls(foot, times_s, sign * force),
                    }


def rows(done: Sequence[dict[str, Any]], by_form: bool) -> Iterator[dict[str, Any]]:
    groups = defaultdict(list)
    for trial in done:
        foot, form = trial["foot"], trial["form"]
        if by_form and foot.lab in DRAWS:
            groups[trial["way"], foot.part.replace("unusable", "foot"), form].append(trial)
        elif not by_form and form in ("linear", "divider"):
            groups[trial["way"], foot.lab, ""].append(trial)
    for (way, *kind), group in sorted(groups.items()):
        first = [next((s for s in t["strides"] if s in VERDICTS), None) for t in group]
        right = Sense.RISES if way == "upright" else Sense.FALLS
        needed = np.array([t["strides"].get(right, np.inf) for t in group])
        yield {
            "signal": " ".join([way, *kind]).strip(),
            "runs": len(group),
            **{f"{s.name} %": _percent([v is s for v in first]) for s in VERDICTS},
            "ever FALLS": sum(Sense.FALLS in t["strides"] for t in group),
            "ends right %": _percent([t["last"] is right for t in group]),
            "median strides": round(np.median(needed), 1) if np.median(needed) < np.inf else None,
            "in 3 strides %": _percent(needed <= 3),
            "SUSPECT %": _percent([Sense.SUSPECT in t["strides"] for t in group]),
            "duty FALLS %": _percent([t["duty"] for t in group]),
        }


def both_ways(done: Sequence[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """For each part of the foot, what becomes of its inverted runs and of its upright ones."""
    groups: dict[str, dict[str, list[dict[str, Any]]]] = defaultdict(lambda: defaultdict(list))
    for trial in done:
        if trial["form"] in ("linear", "divider") and trial["foot"].lab in DRAWS:
            groups[trial["foot"].part][trial["way"]].append(trial)
    for part, ways in sorted(groups.items()):
        if inverted := ways["inverted"]:
            turned = [t["strides"].get(Sense.FALLS, np.inf) <= 3 for t in inverted]
            wrong = [Sense.FALLS in t["strides"] for t in ways["upright"]]
            yield {
                "sensor": part,
                "runs each way": len(inverted),
                "inverted: turned over in 3 strides %": _percent(turned),
                "upright: ever turned over %": _percent(wrong),
                **{f"baseline: {way} %": _percent([t["duty"] for t in ways[way]]) for way in ways},
            }


def _percent(flags: Any) -> float:
    return round(100 * float(np.mean(flags)), 1)


def _still_row(kind: str, signals: Sequence[tuple[Floats, Signal]]) -> dict[str, Any]:
    taken = [play(Polarity(weights), *signal) for weights, signal in signals if len(signal[0])]
    minutes = round(sum(signal[0][-1] for _, signal in signals if len(signal[0])) / 60)
    counts = {s.name: sum(s in senses for senses in taken) for s in (Sense.SUSPECT, *VERDICTS)}
    return {"signal": kind, "runs": len(taken), "minutes": minutes, **counts}


def run(setting: Setting) -> None:
    feet = list(feet_of(setting.data))
    known = examples(feet)

    def without(left_out: str | int) -> Floats:
        return fit(known, lambda foot: left_out not in (foot.fold, foot.lab))

    folds = [without(fold) for fold in range(FOLDS)]
    done = list(trials(feet, lambda foot: folds[foot.fold]))
    table("Polarity, people held out", both_ways(done))
    table("Polarity, first verdicts on people held out", rows(done, by_form=True))
    table("The same by lab, linear and divider", rows(done, by_form=False))
    done = list(trials([foot for foot in feet if foot.part == "foot"], lambda _: BUNDLED))
    table("Whole feet, with the bundled weights, so partly in the fit", rows(done, by_form=False))
    labs = {lab: without(lab) for lab in DRAWS}
    done = list(trials([foot for foot in feet if foot.lab in labs], lambda foot: labs[foot.lab]))
    table("Polarity, each lab left out of the fit", both_ways(done))
    table("The same by lab", rows(done, by_form=False))
    rng = np.random.default_rng(2)
    quiet = {k: [(folds[n % FOLDS], still(k, 60, rng)) for n in range(300)] for k in STILL}
    quiet["standing"] = [(folds[foot.fold], standing(foot)) for foot in feet]
    table("Runs without steps that ever took a sense", (_still_row(*q) for q in quiet.items()))
    table("One call on 8 s at 300 Hz", _costs(rng))


def _costs(rng: Random) -> Iterator[dict[str, Any]]:
    times_s, walking = np.arange(2400) / 300, Walker().read(8).values[:, 0].copy()
    for name, force in (("rest", rng.normal(size=2400)), ("walking", walking)):
        yield {"signal": name, "us": round(_call_s(times_s, force) * 1e6, 1)}


def _call_s(times_s: Floats, force: Floats) -> float:
    judge = Polarity()
    return best_s(lambda: judge.consider(times_s, force), 200)


def save_weights(weights: Floats) -> None:
    names = [f"{side}_{cue}" for cue in plateaus.CUES for side in ("high", "low")]
    names += ["bias", "to_rises", "to_steps", "steps_bias"]
    rows = (f' "{name}": {row}' for name, row in zip(names, weights.tolist(), strict=True))
    WEIGHTS_FILE.write_text("{\n" + ",\n".join(rows) + "\n}\n")


if __name__ == "__main__":
    save_weights(fit(examples(list(feet_of(Path(os.environ["STREAMGAIT_DATA"]))))))
