import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import streamgait

SCRIPT = """
import numpy as np
from streamgait.kernels.jit import DISPATCHERS
from streamgait.kernels.ring import first_step_back as kernel
assert kernel(np.array([1.0, 0.0]), 0.0) == 1
print("compiled" if DISPATCHERS[kernel].stats.cache_misses else "loaded")
"""


def start(cache, cwd=None):
    env = os.environ | {"STREAMGAIT_CACHE": str(cache)}
    command = [sys.executable, "-B", "-c", SCRIPT]
    return subprocess.check_output(command, env=env, cwd=cwd, text=True).strip()


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.slow
def test_a_damaged_file_is_compiled_again(tmp_path, suffix):
    start(tmp_path)
    assert start(tmp_path) == "loaded"
    (path,) = tmp_path.rglob(f"*.{suffix}")
    sound = path.read_bytes()
    for spoilt in (b"", sound[: len(sound) // 2], bytes(len(sound))):
        path.write_bytes(spoilt)
        assert start(tmp_path) == "compiled"
    assert start(tmp_path) == "loaded"


@pytest.mark.slow
def test_a_change_to_what_kernels_import_compiles_them_again(tmp_path):
    install = tmp_path / "site" / "streamgait"
    shutil.copytree(Path(streamgait.__file__).parent, install)
    start(tmp_path, install.parent)
    for name, outcome in (("output/lines.py", "loaded"), ("channels.py", "compiled")):
        with (install / name).open("a") as file:
            file.write("# changed\n")
        assert start(tmp_path, install.parent) == outcome


def test_only_our_long_unused_folders_are_removed(tmp_path):
    start(tmp_path)
    (own,) = (tmp_path / "kernels").iterdir()
    old, recent, foreign = (own.with_name(name) for name in ("0" * 16, "1" * 16, "notes"))
    for folder in (old, recent, foreign):
        (folder / "inside").mkdir(parents=True)
    for folder in (old, foreign, own):
        os.utime(folder, (0, 0))
    assert start(tmp_path) == "loaded"
    assert set(own.parent.iterdir()) == {own, recent, foreign}
