"""The kernels and the engine on one core, each as a ratio within one run."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import psutil
from sklearn.svm import SVC
from threadpoolctl import threadpool_limits

from benchmarks.common import Setting, ask_peer, best_s, table
from benchmarks.imu import as_gaitmap_wants
from firmware_sim.walker import Walker
from streamgait import Analysis, Block, Engine, Model
from streamgait.detectors.papers.desai import DesaiDetector
from streamgait.detectors.papers.pant2014 import PantDetector
from streamgait.kernels.jit import vector_kernel
from streamgait.kernels.svm import pack_rbf, rbf_sum
from streamgait.samples import Floats
from streamgait.training import desai
from streamgait.training.bundled import PANT_RECORDS
from streamgait.training.data.datasets import OPEN_MARKER_SETS, load_sets
from streamgait.training.fit import insole
from streamgait.training.methods import train


def run(setting: Setting) -> None:
    with threadpool_limits(1):
        table("The support vector machine, same model, per sample", _svm(setting))
        table("The engine with every analysis on", _engines(setting))
        if setting.gaitmap:
            table("From a foot IMU to stride lengths", _beside_gaitmap(setting, setting.gaitmap))
        table("One shapelet window, 40 shapelets", _shapelets(setting))
        table("A long stream of two feet at 300 Hz", _long_stream())


@vector_kernel
def _sums(features: Floats, machine: Floats, gamma: float, out: Floats) -> None:
    for row in range(len(features)):
        out[row] = rbf_sum(features[row], machine, gamma)


def _svm(setting: Setting) -> Iterator[dict[str, Any]]:
    walks = [walk for walk in load_sets(setting.data, "gaitndd") if walk.name in PANT_RECORDS]
    svm = SVC(C=insole.PANT_C, gamma=insole.PANT_GAMMA).fit(*insole.pant_examples(walks, 0))
    model, signal = insole.pant_model(svm), walks[0].blocks[0].values[:30_000, :1].copy()
    features = PantDetector.features(signal, np.arange(len(signal)))
    block = Block(["force"], signal)
    machine = pack_rbf(svm.support_vectors_, svm.dual_coef_[0], svm.gamma)
    out = np.empty(len(features))
    vectors, product = (
        svm.support_vectors_.T.astype(np.float32),
        np.empty((250, len(svm.support_)), np.float32),
    )
    works: dict[str, Callable[[], object]] = {
        "scikit-learn's batch predict": lambda: svm.predict(features),
        "the whole pant2014 pipeline": lambda: Engine(model=model, rate_hz=300).push(block),
        "its RBF kernel alone": lambda: _sums(features, machine, svm.gamma, out),
        "a float32 matrix product of that shape": lambda: features @ vectors,
        "that product in pieces that fit the cache": lambda: [
            np.matmul(part, vectors, out=product) for part in features.reshape(-1, 250, 24)
        ],
    }
    # Taking turns keeps a change in the machine's speed out of the ratios.
    rounds = [{name: best_s(work, 1) for name, work in works.items()} for _ in range(15)]
    durations_s = {name: min(each[name] for each in rounds) for name in works}
    slowest_s = max(durations_s.values())
    for name, duration_s in durations_s.items():
        yield {
            f"{len(svm.support_)} support vectors": name,
            "us": round(1e6 * duration_s / len(signal), 3),
            "times as fast as scikit-learn": round(slowest_s / duration_s, 1),
        }


def _engines(setting: Setting) -> Iterator[dict[str, Any]]:
    cases = {
        "insole, two feet, 300 Hz": setting.walk("gaitndd/control1.hea").blocks[0],
        "imu, two feet, 100 Hz (synthetic)": Walker(sensors=["imu"], rate_hz=100).read(300),
        "markers, two feet, 100 Hz": setting.walk("trc/W12_1_OpenSim.trc").blocks[0],
    }
    for name, block in cases.items():
        assert block.times_s is not None
        engine, singles, durations_ns = (
            Engine(),
            [block[row : row + 1] for row in range(min(len(block), 30_000))],
            [],
        )
        for single in singles:
            start_ns = time.perf_counter_ns()
            engine.push(single)
            durations_ns.append(time.perf_counter_ns() - start_ns)
        yield {
            "stream": name,
            "times real time": block.times_s[-1] / best_s(lambda: Engine().push(block), 30),  # noqa: B023
            "without symmetry": block.times_s[-1]
            / best_s(lambda: Engine(analysis=Analysis(symmetry=False)).push(block), 30),  # noqa: B023
            "one-sample push, median us": round(float(np.median(durations_ns)) / 1e3, 1),
        }


def _beside_gaitmap(setting: Setting, python: str) -> Iterator[dict[str, Any]]:
    """The engine also gives toe clearance and its forecasts, and gaitmap is spared those."""
    for name, walks in {
        "voisard": load_sets(setting.data, "voisard")[:24],
        "gaitmap's own walk": [setting.walk("gaitmap/imu_sample.csv", 204.8)],
    }.items():
        peer = ask_peer(python, "chain.py", as_gaitmap_wants(walks)).values()
        analysis = Analysis(symmetry=False).loaded()
        ours_s = best_s(lambda: [walk.events("imu", analysis) for walk in walks])  # noqa: B023
        events = [event for walk in walks for event in walk.events("imu", analysis)]
        yield {
            "walks": name,
            "our lengths": sum(getattr(event, "length_m", None) is not None for event in events),
            "gaitmap's": sum(own["strides"] for own in peer),
            "times as fast": round(sum(own["took_s"] for own in peer) / ours_s, 1),
        }


def _shapelets(setting: Setting) -> Iterator[dict[str, Any]]:
    from aeon.classification.shapelet_based import RDSTClassifier

    walks = load_sets(setting.data, *OPEN_MARKER_SETS)
    windows, frames = desai.windows_of(walks)
    windows /= windows.std(axis=(0, 1))
    series = windows.transpose(0, 2, 1).copy()
    theirs = RDSTClassifier(
        desai.SHAPELETS, desai.LENGTHS, desai.NORMALISED_SHARE, random_state=0
    ).fit(series, frames >= 0)
    values, settings = desai.from_aeon(theirs.transformer_.shapelets_)
    order = np.lexsort(settings[:, :3].T)
    arrays = dict(train("desai", walks).arrays) | {
        "shapelets": values[order],
        "settings": settings[order],
    }
    theirs_s = best_s(lambda: [theirs.predict(series[at : at + 1]) for at in range(200)]) / 200
    yield {
        "classifier": "aeon's predict, Manhattan",
        "us": round(1e6 * theirs_s, 1),
        "times as fast": 1.0,
    }
    for distance in ("manhattan", "adtw"):
        model = Model(
            "",
            "desai",
            "markers",
            DesaiDetector.inputs,
            100.0,
            0.2,
            "",
            {"distance": distance, "frame_offset": 0},
            arrays=arrays,
        )
        detector = DesaiDetector(model)
        ours_s = best_s(lambda: [detector.score(window) for window in windows[:200]]) / 200  # noqa: B023
        yield {
            "classifier": f"ours, {distance}, the same shapelets",
            "us": round(1e6 * ours_s, 1),
            "times as fast": round(theirs_s / ours_s, 1),
        }


def _long_stream() -> Iterator[dict[str, Any]]:
    engine, walker, spent_s, first_mb = Engine(), Walker(), 0.0, None
    for hour in range(1, 25):
        for block in walker.blocks(3600 * hour, 20):
            start_s = time.perf_counter()
            engine.push(block)
            spent_s += time.perf_counter() - start_s
        size_mb = psutil.Process().memory_info().rss / 1e6
        first_mb = first_mb or size_mb
        if hour in (1, 10, 24):
            yield {
                "hours": hour,
                "engine seconds an hour": round(spent_s / hour, 3),
                "MB more than after one hour, with the walker's own table": round(
                    size_mb - first_mb, 1
                ),
            }
