"""WFDB records, and their download from a local stand-in for PhysioNet."""

import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import wfdb

from streamgait import StreamgaitError, detect, open_recording
from tests.support import assert_same_steps, events_of, free_port, walk

BLOCK = walk(rate_hz=300)[1]


@pytest.fixture
def record(tmp_path):
    (folder := tmp_path / "site/gaitndd/1.0.0").mkdir(parents=True)
    wfdb.wrsamp(
        "walk",
        300,
        ["mV", "mV"],
        ["left-foot", "right-foot"],
        BLOCK.values,
        fmt=["16", "16"],
        write_dir=str(folder),
    )
    return folder / "walk"


@pytest.fixture
def requests(record, tmp_path, monkeypatch):
    """Serves the record on loopback in PhysioNet's place, and yields the paths asked for."""
    asked = []

    class Handler(SimpleHTTPRequestHandler):
        """Serves files, and notes the path of each request."""

        def log_request(self, *_):
            asked.append(self.path)

    with ThreadingHTTPServer(
        ("127.0.0.1", 0), partial(Handler, directory=tmp_path / "site")
    ) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("STREAMGAIT_PHYSIONET_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("STREAMGAIT_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield asked
        server.shutdown()


def test_a_record_is_named_by_its_header_or_its_stem(record):
    assert detect(record) == detect(record.with_suffix(".hea"))
    assert_same_steps(detect(record), events_of(BLOCK))


@pytest.mark.parametrize(
    ("suffix", "content", "complaint"),
    [
        (".dat", bytes(1000), "truncated: it ends at sample 250 of 9000"),
        (".dat", None, "walk.dat is missing"),
        (".hea", b"", "not a valid WFDB header"),
        (".hea", b"walk 2 300 9000\n", "lacks signal lines"),
    ],
    ids=range(4),
)
def test_a_broken_record(record, suffix, content, complaint):
    record.with_suffix(suffix).unlink()
    if content is not None:
        record.with_suffix(suffix).write_bytes(content)
    with pytest.raises(StreamgaitError, match=complaint):
        detect(record)


def test_physionet_records_are_downloaded_once(record, requests):
    assert detect("physionet:gaitndd/walk") == detect(record)
    first = list(requests)
    assert detect("physionet:gaitndd/walk") and requests == first
    assert first[:2] == ["/gaitndd/1.0.0/walk.hea", "/gaitndd/1.0.0/walk.dat"]


@pytest.mark.parametrize(
    ("name", "complaint"),
    [
        ("gaitndd/nobody", "404"),
        ("gaitndd/../x", "DATABASE/RECORD"),
        ("gaitndd", "DATABASE/RECORD"),
    ],
)
def test_a_wrong_name(requests, name, complaint):
    with pytest.raises(StreamgaitError, match=complaint):
        detect(f"physionet:{name}")


def test_offline(requests, monkeypatch, tmp_path):
    monkeypatch.setenv("STREAMGAIT_PHYSIONET_URL", f"http://127.0.0.1:{free_port()}")
    with pytest.raises(StreamgaitError, match="if you are offline, put the record's files in"):
        detect("physionet:gaitndd/walk")
    assert not [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]


def test_several_samples_a_frame_are_all_kept(record):
    signals = [np.ascontiguousarray(column) for column in BLOCK.values.T]
    names = {
        "units": ["mV"] * 3,
        "sig_name": ["left-foot", "right-foot", "slow"],
        "fmt": ["16"] * 3,
    }
    wfdb.wrsamp(
        "framed",
        30,
        e_p_signal=[*signals, signals[0][::10]],
        samps_per_frame=[10, 10, 1],
        write_dir=str(record.parent),
        **names,
    )
    assert open_recording(record.with_name("framed")).rate_hz == 300
    assert_same_steps(detect(record.with_name("framed")), events_of(BLOCK))


@pytest.mark.parametrize("date", ["10:00:00 00/00/0000", "25:61:00 1/2/99", "0:0:0 31/02/2001"])
def test_an_odd_date_is_passed_over(record, date):
    expected, header = detect(record), record.with_suffix(".hea")
    header.write_text(header.read_text().replace("9000\n", f"9000 {date}\n", 1))
    assert date in header.read_text() and detect(record) == expected
