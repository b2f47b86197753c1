"""A damaged .sgr file still gives every intact block, with a remark on what is missing."""

import random
from itertools import accumulate

import numpy as np
import pytest

from streamgait import Block, detect, open_recording
from streamgait.recordings.formats.sgr import SgrEncoder
from tests.support import only, said, walk

ROWS = 25


def encoded(blocks):
    """The bytes of an .sgr file of these blocks, and the offset at which each block starts."""
    pieces = list(map(SgrEncoder().encode, blocks))
    return bytearray(b"".join(pieces)), [0, *accumulate(map(len, pieces))]


def cut(block):
    return [block[row : row + ROWS] for row in range(0, len(block), ROWS)]


def read(path, content):
    path.write_bytes(content)
    recording = open_recording(path)
    return list(recording.blocks()), list(recording.remarks)


def test_a_zero_filled_tail_costs_only_the_tail(tmp_path):
    content, starts = encoded(cut(walk()[1]))
    blocks, remarks = read(tmp_path / "a.sgr", content[: starts[100] + 50] + bytes(3 * 2**20))
    assert sum(map(len, blocks)) == 100 * ROWS
    assert said(remarks, f"damaged at byte {starts[100]}", "24.99 s", problem=True)


def test_any_flipped_bit_of_a_head_costs_one_block_and_gives_a_gap(tmp_path):
    content, starts = encoded(cut(block := walk()[1]))
    for bit in reversed(range(8 * 13)):
        damaged = content.copy()
        damaged[starts[20] + bit // 8] ^= 1 << bit % 8
        blocks, remarks = read(tmp_path / "a.sgr", damaged)
        kept = np.delete(block.values, slice(20 * ROWS, 21 * ROWS), axis=0)
        assert np.array_equal(Block.join(blocks).values, kept)
        assert said(remarks, "gap from 4.99 s to 5.25 s", problem=True)
    gaps = only(detect(tmp_path / "a.sgr"), "gap", "left")
    assert [(gap.time_s, gap.duration_s) for gap in gaps] == [(4.99, 0.26)]


def test_a_flipped_bit_in_the_head_of_the_layout_costs_nothing(tmp_path):
    content, _ = encoded(cut(block := walk()[1]))
    for bit in range(8 * 9):
        damaged = content.copy()
        damaged[8 + bit // 8] ^= 1 << bit % 8
        assert sum(map(len, read(tmp_path / "a.sgr", damaged)[0])) == len(block)


def test_a_lost_layout_costs_under_a_minute_and_never_swaps_the_feet(tmp_path):
    block = walk(seconds=120)[1]
    feet = [
        Block([name], block.values[:, at], block.times_s) for at, name in enumerate(block.channels)
    ]
    content, _ = encoded([own for pair in zip(*map(cut, feet), strict=True) for own in pair])
    content[20:30] = bytes(10)
    blocks, remarks = read(tmp_path / "a.sgr", content)
    for foot, fewest in zip(feet, (9000, 12_000), strict=True):
        own = Block.join([own for own in blocks if own.channels == foot.channels])
        assert len(own) >= fewest and np.array_equal(own.values, foot.values[-len(own) :])
    assert said(remarks, "its start is left out")


@pytest.mark.parametrize("length", [100, 2**20 - 5, 3 * 2**20])
def test_noise_of_any_length_is_passed(tmp_path, length):
    content, starts = encoded(cut(block := walk()[1]))
    content[starts[7] : starts[7]] = random.Random(0).randbytes(length)
    assert sum(map(len, read(tmp_path / "a.sgr", content)[0])) == len(block)
