"""The model file: a NumPy .npz of float arrays and one member, `card.json`. Never a pickle."""

import io
import json
import os
import zipfile
import zlib
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from streamgait.errors import ModelError
from streamgait.models.model import Model

FORMAT = "streamgait-model"
FORMAT_VERSION = 1
MAX_BYTES = 256 * 2**20
BUNDLED = Path(__file__).parent / "bundled"

_CARD: dict[str, type | tuple[type, ...]] = {
    "name": str,
    "method": str,
    "sensor": str,
    "inputs": list,
    "rate_hz": (int, float),
    "max_delay_s": (int, float),
    "description": str,
    "parameters": dict,
    "training": dict,
    "accuracy": dict,
}


def bundled_models() -> list[str]:
    """The names of the models that come with streamgait."""
    return sorted(path.stem for path in BUNDLED.glob("*.npz"))


def load_model(source: str | os.PathLike[str] | Model) -> Model:
    """Load a bundled model by its name, or any other by its path."""
    if isinstance(source, Model):
        return source
    if isinstance(source, str) and source in _bundled_names():
        return _bundled(source)
    if not Path(source).is_file():
        raise ModelError(f"{source}: no such model file; bundled are {', '.join(bundled_models())}")
    return _read(Path(source))


def card(model: Model) -> dict[str, Any]:
    """All that a model file holds besides its arrays."""
    entries = {key: getattr(model, key) for key in _CARD}
    return {"format": FORMAT, "format_version": FORMAT_VERSION, **entries}


def save_model(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a model. The same model always gives the same bytes."""
    members = {"card.json": json.dumps(card(model), indent=2).encode()}
    for name, array in model.arrays.items():
        buffer = io.BytesIO()
        np.save(buffer, array, allow_pickle=False)
        members[f"{name}.npy"] = buffer.getvalue()
    partial = Path(f"{os.fspath(path)}.partial")
    with zipfile.ZipFile(partial, "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    partial.replace(path)


@cache
def _bundled_names() -> frozenset[str]:
    return frozenset(bundled_models())


@cache
def _bundled(name: str) -> Model:
    return _read(BUNDLED / f"{name}.npz")


def _read(path: Path) -> Model:
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            raise ModelError(f"{path}: not a streamgait model; `streamgait train` makes one")
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise ModelError(f"{path}: over the limit of {MAX_BYTES >> 20} MB for a model")
            names = archive.namelist()
            entries: Any = json.loads(archive.read("card.json")) if "card.json" in names else None
            _check_card(path, entries)
            arrays = {
                name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name))).astype(float)
                for name in names
                if name.endswith(".npy")
            }
    except ModelError:
        raise
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, RuntimeError, OSError) as error:
        raise ModelError(f"{path}: the model file is damaged ({error})") from error
    entries["inputs"] = tuple(entries["inputs"])
    return Model(**{key: entries[key] for key in _CARD}, arrays=arrays)


def _check_card(path: Path, entries: Any) -> None:
    if not isinstance(entries, dict) or entries.get("format") != FORMAT:
        raise ModelError(f"{path}: not a streamgait model; `streamgait train` makes one")
    version = entries.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise ModelError(
            f"{path}: made by a newer streamgait (format {version}, and this one reads up to "
            f"{FORMAT_VERSION}); upgrade streamgait"
        )
    for key, kind in {"format_version": int, **_CARD}.items():
        if not isinstance(entries.get(key), kind):
            raise ModelError(f"{path}: the model file is damaged (its card lacks {key!r})")
