"""Every wire format is recognised and decoded, however its bytes are cut or damaged."""

import json
import struct
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_sim.device import Device, Faults
from firmware_sim.encoders import ENCODERS
from streamgait import Block
from streamgait.channels import parse_channel
from streamgait.naming import Hints, assign
from streamgait.wire import DECODERS, make_decoder, xsens
from streamgait.wire.base import MAX_LINE_BYTES
from tests.support import walk

ONE_FOOT = Block(
    walk("imu")[1].channels[:6], walk("imu")[1].values[:200, :6], walk("imu")[1].times_s[:200]
)


def stream(wire, **options):
    return b"".join(
        data for _, data in Device("d", ENCODERS[wire], **options).transmissions([ONE_FOOT])
    )


def decoded(decoder, data, cuts=()):
    """Rows of acceleration and angular rate, in working units."""
    edges = [0, *sorted(cuts), len(data)]
    rows = []
    for packet in (p for start, stop in pairwise(edges) for p in decoder.feed(data[start:stop])):
        channels = assign(packet.names, Hints()).channels
        rows.append(packet.values[:, list(channels)] * [c.gain for c in channels.values()])
    return np.vstack(rows)


@pytest.mark.parametrize("wire", ENCODERS)
@given(st.lists(st.floats(0, 1), max_size=40))
def test_every_format_is_recognised_and_read_however_it_is_cut(wire, shares):
    data, decoder = stream(wire), make_decoder()
    assert decoded(decoder, data, [int(s * len(data)) for s in shares]) == pytest.approx(
        ONE_FOOT.values, abs=0.04
    )
    assert (decoder.format, decoder.skipped_bytes) == (wire.removesuffix("-text"), 0)


@pytest.mark.parametrize("wire", ENCODERS)
def test_one_byte_at_a_time_and_from_mid_frame(wire):
    data = stream(wire)[7:]
    rows = decoded(make_decoder(), data, range(len(data)))
    assert rows[-195:] == pytest.approx(ONE_FOOT.values[-195:], abs=0.04)


@pytest.mark.parametrize("wire", ENCODERS)
@given(st.binary(min_size=1, max_size=3000))
def test_decoders_find_their_way_back_after_any_bytes(wire, junk):
    decoder = make_decoder(wire.removesuffix("-text"))
    decoder.feed(junk)
    assert decoded(decoder, stream(wire))[-100:] == pytest.approx(ONE_FOOT.values[-100:], abs=0.04)


JSON_VALUES = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=4)
        | st.dictionaries(
            st.sampled_from(
                ["time", "left_force", "acc", "x", "rate", "deviceId", "payload", "name", "values"]
            ),
            inner,
        )
    ),
)


@pytest.mark.parametrize("wire", ["auto", *DECODERS])
@given(
    st.lists(st.binary(max_size=300) | JSON_VALUES.map(lambda value: json.dumps(value).encode()))
)
def test_no_message_makes_a_decoder_raise(wire, messages):
    decoder = make_decoder(wire)
    for packet in (packet for message in messages for packet in decoder.message(message)):
        assert packet.values.shape[1:] == (len(packet.names),)


@pytest.mark.parametrize("wire", ["binary", "xsens", "witmotion"])
def test_checksums_keep_corrupt_values_out(wire):
    decoder = make_decoder(wire)
    rows = decoded(decoder, stream(wire, faults=Faults(corrupt=0.05)))
    rows = rows[np.isfinite(rows).all(axis=1)]
    assert decoder.skipped_bytes > 0 and 140 < len(rows) < 200
    assert np.abs(rows[:, None] - ONE_FOOT.values).max(axis=2).min(axis=1).max() < 0.04


def test_binary_frames_of_integers_with_lost_ones_counted():
    decoder = make_decoder("binary")
    assert decoded(decoder, stream("binary", adc_bits=12)) == pytest.approx(
        ONE_FOOT.values, abs=0.5
    )
    rows = decoded(decoder := make_decoder("binary"), stream("binary", faults=Faults(loss=0.1)))
    assert decoder.lost_frames == (200 - len(rows)) / 2 > 0


@pytest.mark.parametrize(
    ("line", "names", "values"),
    [
        (b"512\r\n", ("1",), [512]),
        (b"1.5, -2e1\t3 \n", ("1", "2", "3"), [1.5, -20, 3]),
        (
            b"time : 5,left_force:nan right_force: ovf\n",
            ("time", "left_force", "right_force"),
            [5, np.nan, np.nan],
        ),
        (b"id:anna,force:7\r", ("force",), [7]),
        (b"#YPR=1,2,inf\n", ("1", "2", "3"), [1, 2, np.inf]),
        (b"t [ms]:7,left_force [N]=2\n", ("t[ms]", "left_force[N]"), [7, 2]),
    ],
)
def test_text_lines_after_boot_noise(line, names, values):
    (packet,) = make_decoder().feed(
        b"\xff\xfe\x00ets Jun  8 2016 00:22:57\r\nrst:0x1 (POWERON)\n" + line * 3
    )
    assert packet.names == names
    np.testing.assert_array_equal(packet.values, [values] * 3)


def test_indented_json_in_a_stream_is_not_taken_for_bare_numbers():
    decoder = make_decoder()
    assert decoder.feed(json.dumps({"force": [1, 2, 3, 4, 5]}, indent=1).encode()) == []
    assert "one object a line" in decoder.complaint


def test_a_header_line_names_bare_numbers():
    (packet,) = make_decoder().feed(b"time [s],left_force [N]\n0,1\n1,2\n2,3\n")
    assert parse_channel(packet.names[1]).in_newtons


@pytest.mark.parametrize(
    ("document", "names", "values"),
    [
        (
            {"time": [0, 1], "left_force": [3, None], "battery": 90, "id": "a"},
            ("time", "left_force"),
            [[0, 3], [1, np.nan]],
        ),
        ({"t": 5, "left": {"force": 2}}, ("t", "left_force"), [[5, 2]]),
        ({"t": 5, "acc [g]": [1, 2, 3]}, ("t", "acc_x[g]", "acc_y[g]", "acc_z[g]"), [[5, 1, 2, 3]]),
        ({"force": [7, 8], "time": 2, "rate_hz": 100}, ("force", "time"), [[7, 2], [8, 2.01]]),
    ],
)
def test_json_shapes(document, names, values):
    decoder = make_decoder()
    for _ in range(2):  # The second message may take the fast path.
        (packet,) = decoder.message(json.dumps(document, indent=1).encode())
        assert packet.names == names
        np.testing.assert_array_equal(packet.values, values)


@pytest.mark.parametrize(
    ("wire", "data", "complaint"),
    [
        ("text", b"1" * (MAX_LINE_BYTES + 1), "over the limit"),
        ("text", b"1," * 200, "over the limit"),
        ("json", b'{"a":' * 9 + b"1" + b"}" * 9, "nested deeper"),
        ("json", b"[" * 50_000, "not JSON"),
        ("json", json.dumps({f"k{n}": 1 for n in range(200)}).encode(), "over the limit"),
        ("json", b'{"time": [1, 2], "left_force": [1]}', "fewer values"),
    ],
    ids=range(6),
)
def test_limits_are_named_and_the_stream_goes_on(wire, data, complaint):
    decoder = make_decoder(wire)
    assert decoder.feed(data + b"\n") == [] and complaint in decoder.complaint
    assert decoded(decoder, stream(wire)) == pytest.approx(ONE_FOOT.values, abs=1e-3)


def test_sensor_logger_adds_gravity_and_keeps_nanoseconds():
    start_ns = 1_700_000_000_123_456_789

    def batch(name, value, shift_ns):
        entries = [
            {
                "name": name,
                "time": start_ns + n * 10**7 + shift_ns,
                "values": {"x": value, "y": 0, "z": 0},
            }
            for n in range(5)
        ]
        return json.dumps({"messageId": 1, "deviceId": "phone", "payload": entries}).encode()

    decoder = make_decoder("sensor-logger")
    assert (
        decoder.message(batch("gyroscope", 2, 0))
        == decoder.message(batch("accelerometer", 1, 3000))
        == []
    )
    (packet,) = decoder.message(batch("gravity", 9, 5000))
    assert packet.device == "phone"
    assert packet.values[:, [0, 1, 4]].tolist() == [[n / 100, 10, 2] for n in range(5)]


@pytest.mark.parametrize(
    ("precision", "raw"),
    [
        (0, struct.pack(">f", -1.25)),
        (1, struct.pack(">i", -5 << 18)),
        (2, struct.pack(">Ih", 3 << 30, -2)),
        (3, struct.pack(">d", -1.25)),
    ],
)
def test_xsens_number_types_in_a_long_frame(precision, raw):
    payload = b"\xe0\x20\xff" + bytes(255)
    payload += b"".join(
        struct.pack(">HB", code | precision, 3 * len(raw)) + 3 * raw for code in (0x4020, 0x8024)
    )
    body = b"\xff\x36\xff" + struct.pack(">H", len(payload)) + payload
    (packet,) = make_decoder().feed(b"\xfa" + body + bytes([-sum(body) % 256]))
    assert packet.values.tolist() == [[-1.25] * 6]


def real(data, name):
    return [bytes.fromhex(line) for line in (data / "wire" / name).read_text().splitlines()]


def test_real_witmotion_frames(data):
    decoder = make_decoder("witmotion")
    (packet,) = decoder.feed(b"".join(real(data, "witmotion_serial.hex")))
    assert packet.values.tolist() == [[0] * 6] and decoder.skipped_bytes == 0
    frames = b"".join(real(data, "wt901ble.hex"))
    (packet,) = (decoder := make_decoder("witmotion-ble")).feed(frames)
    assert (
        np.linalg.norm(packet.values[0, :3]) == pytest.approx(1.02, abs=0.01)
        and decoder.skipped_bytes == 0
    )
    assert make_decoder("witmotion-ble:8,2000").feed(frames)[0].values == pytest.approx(
        packet.values / 2
    )


def test_real_xsens_frames(data):
    first, second = real(data, "xsens_mtdata2.hex")
    assert [xsens.XsensDecoder().frame_size(frame + bytes(3), 0) for frame in (first, second)] == [
        20,
        25,
    ]
    assert np.abs(dict(xsens.items(first))[0x8040]).max() < 0.01
    items = dict(xsens.items(second))
    assert items[xsens.COUNTER] == (9,) and items[0x2030] == pytest.approx(
        [-1.47, 0.44, 5.11], abs=0.01
    )
