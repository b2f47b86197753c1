import os
import subprocess
import sys

import ezc3d
import numpy as np
import pytest

from streamgait import Pipeline, detect
from tests.support import walk, write_csv


@pytest.fixture
def recording(tmp_path):
    return write_csv(tmp_path / "walk.csv", walk()[1])


@pytest.fixture
def compiled(recording):
    """Fill the kernel cache, so that a process hits its limit in the test, not in compiling."""
    detect(recording)
    Pipeline(recording).warm_up()


@pytest.fixture
def limited():
    """Run `streamgait` with limits such as FSIZE=100, and return its status and messages."""
    pytest.importorskip("resource")

    def run(*arguments, stdout=subprocess.DEVNULL, **limits):
        script = (
            "import resource, runpy\n"
            f"for name, most in {limits}.items():\n"
            "    resource.setrlimit(getattr(resource, 'RLIMIT_' + name), (most, most))\n"
            "runpy.run_module('streamgait', run_name='__main__')"
        )
        # Each thread of the linear algebra library reserves address space.
        env = os.environ | {"OPENBLAS_NUM_THREADS": "1", "PYTHONUNBUFFERED": ""}
        done = subprocess.run(
            [sys.executable, "-B", "-c", script, *map(str, arguments)],
            stdout=stdout,
            stderr=subprocess.PIPE,
            text=True,
            env=env,
        )
        assert "Traceback" not in done.stderr and "Exception ignored" not in done.stderr
        return done.returncode, done.stderr

    return run


@pytest.fixture
def trial(tmp_path):
    block, file = walk("markers", seconds=10)[1], ezc3d.c3d()
    file["parameters"]["POINT"]["RATE"]["value"] = [100]
    file["parameters"]["POINT"]["UNITS"]["value"] = ["mm"]
    file["parameters"]["POINT"]["LABELS"]["value"] = ["LTOE", "LHEE", "RTOE", "RHEE"]
    points = block.values.reshape(-1, 4, 3).T
    file["data"]["points"] = np.concatenate([points, np.ones((1, 4, len(block)))])
    file.write(str(tmp_path / "trial.c3d"))
    return tmp_path / "trial.c3d"
