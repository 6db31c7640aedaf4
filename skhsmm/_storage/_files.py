"""Saving, loading and pickling. A file is a zip archive of ``model.json`` and ``.npy`` arrays."""

import io
import json
import math
import os
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from ._plain import Decoder, Encoder
from ._schema import VERSION, Stateful

MAX_BYTES = 8 * 2**30


class Storable(Stateful):
    """A base class that gives an estimator `save`, and pickles that later releases can read."""

    def save(self, path: str | os.PathLike) -> None:
        """Write the fitted model, with any training data it keeps, to a file for `skhsmm.load`.

        Parameters
        ----------
        path : str or path-like
            A file already there is replaced, and only once the new one is complete. Its
            permissions are kept.
        """
        check_is_fitted(self)
        encoder, target = Encoder(foreign=False), Path(os.path.realpath(os.path.expanduser(path)))
        header = {"format": "skhsmm", "version": VERSION, "model": encoder(self)}
        if not target.parent.is_dir():
            raise FileNotFoundError(f"Cannot save to {target}: its folder does not exist.")
        if target.is_dir():
            raise IsADirectoryError(f"Cannot save to {target}: it is a folder. Name a file in it.")
        draft = target.with_name(f".{uuid.uuid4().hex}.part")
        try:
            with draft.open("xb") as file:
                if target.exists():
                    shutil.copymode(target, draft)
                with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                    archive.writestr("model.json", json.dumps(header))
                    for i, array in enumerate(encoder.parts):
                        with archive.open(f"{i}.npy", "w", force_zip64=True) as member:
                            np.save(member, array, allow_pickle=False)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)

    def __getstate__(self) -> dict[str, Any]:
        return pack(self._state())

    def __setstate__(self, stored: dict[str, Any]) -> None:
        state = unpack(stored, type(self).__name__)
        Decoder(stored["version"], []).restore(self, state)


def pack(state: dict[str, Any]) -> dict[str, Any]:
    """Encode an object's state for a pickle, together with the format version."""
    encoder = Encoder(foreign=True)
    return {"version": VERSION, "state": encoder(state), "parts": encoder.parts}


def unpack(stored: dict[str, Any], name: str) -> dict[str, Any]:
    """Decode what `pack` made in this or any earlier release. Errors mention the class `name`."""
    try:
        return Decoder(stored["version"], stored["parts"])(stored["state"])
    except ValueError as error:
        raise ValueError(f"Cannot unpickle this {name}: {error}.") from error


def load(
    path: str | os.PathLike, *, families: Iterable[type] = (), terms: Iterable[type] = ()
) -> Any:
    """Read a model that ``save`` wrote, in this or any earlier release.

    Unlike unpickling, this runs no code from the file.

    Parameters
    ----------
    path : str or path-like
        The saved file.
    families, terms : list of classes, default=()
        Your own dwell or emission families and your own terms, if the model uses any.

    Returns
    -------
    estimator
        The fitted estimator, selector or transformer.

    Raises
    ------
    ValueError
        If the file is damaged, is no skhsmm model, or comes from a newer release.

    Examples
    --------
    >>> import tempfile
    >>> from skhsmm import EMApproxHSMM, load
    >>> model = EMApproxHSMM.from_params(
    ...     emission_params={"mean": [1, 5], "sd": [1, 1]},
    ...     dwell="geometric",
    ...     dwell_params={"mean": [20, 8]},
    ... )
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     model.save(f"{folder}/model.skhsmm")
    ...     loaded = load(f"{folder}/model.skhsmm")
    >>> loaded.dwell_means_.tolist()
    [20.0, 8.0]
    """
    with open(os.path.expanduser(path), "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                return _read(archive, [*families, *terms])
        except _DAMAGE as error:
            problem = f"it is damaged, or not a saved skhsmm model ({error})"
            raise ValueError(f"Cannot load {path}: {problem}.") from error
        except ValueError as error:
            raise ValueError(f"Cannot load {path}: {error}.") from error


_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    json.JSONDecodeError,
    UnicodeError,
    EOFError,
    OSError,
    LookupError,
    TypeError,
    AttributeError,
    RuntimeError,
    ArithmeticError,
)


def _read(archive: zipfile.ZipFile, families: Iterable[type]) -> Any:
    if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
        raise ValueError(f"it unpacks to more than the limit of {MAX_BYTES >> 30} GiB")
    header = json.loads(archive.read("model.json"))
    if header["format"] != "skhsmm":
        raise KeyError("format")
    parts = [_array(archive.read(f"{i}.npy")) for i in range(len(archive.infolist()) - 1)]
    model = Decoder(header["version"], parts, families)(header["model"])
    if not isinstance(model, Storable) or not model._state()["fitted"]:
        raise TypeError("it holds no fitted estimator")
    return model


def _array(content: bytes) -> np.ndarray:
    """Read one ``.npy`` member, without trusting its header to say how much memory to take."""
    stream = io.BytesIO(content)
    np.lib.format.read_magic(stream)
    shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    if math.prod(shape) * dtype.itemsize > len(content):
        raise EOFError("an array is shorter than its header says")
    return np.load(io.BytesIO(content), allow_pickle=False)
