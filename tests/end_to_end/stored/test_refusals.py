"""Broken and oversized files are refused with a one-line error, within 1 GB of address space."""

import gzip
import io
import json
import struct
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pytest

from streamgait import detect, load_model
from streamgait.models.files import card
from tests.support import walk, write_csv

MB = 2**20
BASELINE = json.loads((Path(__file__).parents[2] / "fixtures/baseline-v1.json").read_text())


@pytest.fixture
def refusal(limited):
    def run(*arguments):
        status, messages = limited(*arguments, AS=2**30, CPU=30)
        messages = "".join(line for line in messages.splitlines(True) if "compiling" not in line)
        assert status == 1 and messages.count("\n") == 1 and len(messages) < 400, messages
        return messages

    return run


def npy(descr, shape):
    header = {"descr": descr, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(buffer := io.BytesIO(), header)
    return buffer.getvalue()


CARD = json.dumps(card(load_model("pant2014"))).encode()
MODELS = {
    "huge shape": ("a.npy", [npy("<f8", (10**6, 10**6))], "shape"),
    "overflowing shape": ("a.npy", [npy("<f8", (0, 10**30))], "damaged"),
    "structured": ("a.npy", [npy([("a", "<f8"), ("b", "<f8")], (1,)), bytes(16)], "plain numbers"),
    "complex": ("a.npy", [npy("<c16", (1,)), bytes(16)], "plain numbers"),
    "uint8": ("a.npy", [npy("|u1", (200 * MB,)), *[bytes(MB)] * 200], "over the limit"),
    "huge card": ("card.json", [b"[", *[b"[]," * MB] * 40, b"[]]"], "card is over"),
    "long number": (
        "card.json",
        [CARD.replace(b'"gamma": ', b'"gamma": 1' + b"0" * 400 + b', "a": ')],
        "digits",
    ),
}


@pytest.mark.parametrize("case", MODELS)
def test_models(refusal, recording, case):
    name, pieces, complaint = MODELS[case]
    path = recording.with_name("model.npz")
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for own, content in {"card.json": [CARD], name: pieces}.items():
            with archive.open(own, "w") as member:
                member.writelines(content)
    assert complaint in refusal("detect", recording, "--model", path)


@pytest.mark.parametrize(
    ("measures", "size", "complaint"),
    [
        ({}, 0, "empty"),
        ({"stance": BASELINE["measures"]["stance"] | {"strides": 10**400}}, 0, "damaged"),
        ({"stance": BASELINE["measures"]["stance"] | {"spread": 1e300}}, 0, "damaged"),
        (BASELINE["measures"], 2000 * MB, "too large"),
    ],
)
def test_baselines(refusal, recording, measures, size, complaint):
    with (path := recording.with_name("first.json")).open("w") as file:
        json.dump(BASELINE | {"measures": measures}, file)
        file.truncate(size or None)
    assert complaint in refusal("detect", recording, "--baseline", path)


def layout(body):
    return struct.pack("<BII", 1, len(body), zlib.crc32(body)) + body


@pytest.mark.parametrize(
    "records",
    [
        layout(b"[" * 100_000),
        layout(b"[" * 2 * MB),
        struct.pack("<BIII", 2, MB + 4, 1, 0) * 200_000,
    ],
    ids=["nested", "nested and long", "false starts"],
)
def test_raw_recordings(refusal, tmp_path, records):
    (path := tmp_path / "a.sgr").write_bytes(b"SGAITRW\x01" + records)
    assert "damaged at byte 8" in refusal("detect", path)


@pytest.mark.parametrize("blank", [b"\n", b"\r\n", b" \t\n"])
@pytest.mark.parametrize("rows", [0, 50])
def test_a_gzip_of_4_gb_of_blank_lines(refusal, tmp_path, blank, rows):
    start = b"time [s],force [N]\n" * bool(rows) + b"".join(
        b"0.%02d,%d\n" % (n, n) for n in range(rows)
    )
    member = gzip.compress(blank * (16 * MB // len(blank)))
    (path := tmp_path / "a.csv.gz").write_bytes(gzip.compress(start) + member * 256)
    assert "blank lines" in refusal("detect", path)


@pytest.mark.parametrize("shape", [(0, 255, 255, 255, 255), (255,) * 9])
def test_c3d_labels(refusal, trial, shape):
    content = bytearray(trial.read_bytes())
    at = content.index(b"LABELS") + len(b"LABELS") + 3
    content[at : at + len(shape) + 2] = [len(shape), *shape, 0]
    trial.write_bytes(content)
    assert "not a readable C3D" in refusal("detect", trial)


def labelled(path, jump_s):
    block = walk()[1]
    rows = [
        f"{event.type},{event.side},{event.time_s + jump_s * (event.time_s >= 15)}\n"
        for event in detect(write_csv(path, block))
        if event.type in ("heel_strike", "toe_off")
    ]
    path.with_suffix(".labels.csv").write_text("type,side,time_s\n" + "".join(rows))
    block.times_s[1500:] += jump_s
    return write_csv(path, block)


def test_training_on_a_clock_that_jumps_to_the_epoch(refusal, recording):
    model = recording.with_name("a.npz")
    assert "clock jumps" in refusal("train", labelled(recording, 1.7e9), "-o", model)


@pytest.mark.slow
def test_training_on_a_long_pause_takes_no_memory(limited, recording):
    path, model = labelled(recording, 30 * 86_400), recording.with_name("a.npz")
    assert limited("train", path, "--method", "pant2014", "-o", model, AS=2**30, CPU=120)[0] == 0
