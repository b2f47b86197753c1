import binascii

import numpy as np
import pytest
from cobs import cobs
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import cumulative_trapezoid

from firmware_sim.cli import main
from firmware_sim.device import Device, Faults
from firmware_sim.encoders import Text, crc16, stuffed
from firmware_sim.walker import Walker
from streamgait import Block
from tests.support import walk


def test_how_a_walk_is_read_changes_no_sample():
    pieces = Block.join(
        list(Walker(sensors=["force", "imu", "markers"], rate_hz=100).blocks(30, 0.7))
    )
    np.testing.assert_array_equal(pieces.values, walk("force,imu,markers")[1].values)


def test_its_strides_vary_as_peoples_do():
    strides_s = np.diff(Walker().steps("left", 2000).strikes_s)
    assert 0.015 < strides_s.std() / strides_s.mean() < 0.025
    assert np.corrcoef(strides_s[1:], strides_s[:-1])[0, 1] > 0.4


def test_force_imu_and_markers_agree():
    walker, block = walk("force,imu,markers", 10, 1000)
    force, pitch_rate, toe, heel = (
        block.values[:, 0],
        block.values[:, 5],
        block.values[:, 7:10],
        block.values[:, 10:13],
    )
    steps = walker.steps("left", 8)
    strikes, lifts = (
        np.round(times_s * 1000).astype(int) for times_s in (steps.strikes_s, steps.toe_offs_s)
    )
    assert (force[strikes + 30] > 100).all() and (np.abs(force[lifts + 30]) < 10).all()
    assert heel[strikes, 2] == pytest.approx(40, abs=1)
    turned = -cumulative_trapezoid(pitch_rate, block.times_s, initial=0)
    pitch = np.degrees(np.arcsin((toe - heel)[strikes, 2] / 200))
    assert turned[strikes] - turned[strikes + 200] == pytest.approx(pitch, abs=0.5)


@given(st.binary(max_size=700))
def test_its_own_cobs_and_crc_agree_with_the_libraries(data):
    assert cobs.decode(stuffed(data)) == data and crc16(data) == binascii.crc_hqx(data, 0xFFFF)


def test_faults_are_seeded():
    def sent(seed):
        return list(
            Device("d", Text, faults=Faults(0.1, 0.1, jitter_s=0.01), seed=seed).transmissions(
                [walk()[1]]
            )
        )

    assert sent(1) == sent(1) != sent(2)
    assert sum(data.count(b"\r\n") for _, data in sent(1)) == pytest.approx(2700, abs=80)


def test_the_converter_rounds(capsysbinary):
    assert main(["--to", "-", "--seconds", "3", "--speed", "0", "--adc-bits", "5"]) == 0
    assert (
        5 < len({line.split(b",")[1] for line in capsysbinary.readouterr().out.splitlines()}) <= 16
    )


@pytest.mark.parametrize(
    "arguments",
    [
        ["--wire", "morse"],
        ["--wire", "xsens", "--sensors", "force"],
        ["--devices", "2"],
        ["--sensors", "radar"],
    ],
)
def test_wrong_calls(arguments, capsys):
    assert main(["--to", "-", *arguments]) == 2 and capsys.readouterr().err.startswith(
        "firmware-sim: "
    )
