"""Saving and loading model files, and refusing damaged ones."""

import io
import json
import pickle
import zipfile
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamgait import Engine, StreamgaitError, load_model
from streamgait.models import bundled_models, save_model
from streamgait.models.files import BUNDLED, card
from streamgait.training.bundled import PSEUDO_LABEL_MODEL, RECIPES
from streamgait.training.data.datasets import DATA_SETS
from tests.support import events_of, walk


def test_a_saved_model_gives_the_same_events(tmp_path):
    save_model(load_model("insole"), tmp_path / "copy.npz")
    assert events_of(walk()[1], model=tmp_path / "copy.npz") == events_of(walk()[1])


def test_every_bundled_model_has_a_recipe_credits_and_measured_accuracy():
    assert bundled_models() == sorted([*RECIPES, PSEUDO_LABEL_MODEL])
    for model in map(load_model, RECIPES):
        recipe = RECIPES[model.name]
        credits = {DATA_SETS[name].credit for name in (*recipe.trained_on, *recipe.extra_sets)}
        assert set(model.training["data"].values()) == credits
        assert "held out" in model.accuracy["measured_on"]


def archive(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as file:
        for name, content in members.items():
            file.writestr(name, content)
    return buffer.getvalue()


def pickled_array():
    np.save(buffer := io.BytesIO(), np.array([print], object), allow_pickle=True)
    return buffer.getvalue()


CARD = card(load_model("insole"))


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (b"", "not a streamgait model"),
        (pickle.dumps({}), "not a streamgait model"),
        (archive({"other.txt": "hello"}), "not a streamgait model"),
        ((BUNDLED / "insole.npz").read_bytes()[:5000], "damaged"),
        (archive({"card.json": json.dumps(CARD | {"format_version": 2})}), "newer streamgait"),
        (archive({"card.json": json.dumps(CARD | {"rate_hz": "fast"})}), "damaged"),
        (archive({"card.json": json.dumps(CARD)}), "lacks the array"),
        (archive({"card.json": json.dumps(CARD | {"method": "magic"})}), "method 'magic'"),
        (archive({"card.json": json.dumps(CARD), "layer_0.npy": pickled_array()}), "damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files_are_refused(tmp_path, content, complaint):
    (tmp_path / "model.npz").write_bytes(content)
    with pytest.raises(StreamgaitError, match=complaint):
        Engine(model=tmp_path / "model.npz")


@pytest.mark.parametrize(
    "name", ["insole", "pant2014", "desai", "shapelets", "clearance", "lai2009-gaussian"]
)
def test_arrays_of_the_wrong_shape_never_reach_a_kernel(name):
    model = load_model(name)
    with pytest.raises(StreamgaitError, match="damaged"):
        Engine(
            model=replace(
                model, arrays={key: array[..., :-1] for key, array in model.arrays.items()}
            )
        )


@given(st.floats(0, 1, exclude_max=True), st.integers(1, 255))
def test_any_flipped_byte_is_refused_or_harmless(tmp_path_factory, share, flip):
    content = bytearray((BUNDLED / "clearance.npz").read_bytes())
    content[int(share * len(content))] ^= flip
    (path := tmp_path_factory.mktemp("flip") / "model.npz").write_bytes(content)
    try:
        Engine(model=path)
    except StreamgaitError as error:
        assert "damaged" in str(error) or "not a streamgait model" in str(error)
    else:
        assert (
            load_model(path).arrays["weights"] == load_model("clearance").arrays["weights"]
        ).all()
