"""The container: `fit.json` and NumPy arrays in a ZIP file, with a format version."""

import io
import json
import zipfile
import zlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np

from pyomo_sem.data.writing import PathName, atomic_output
from pyomo_sem.errors import DataError

FORMAT = "pyomo-sem fit"
VERSION = 2
_MANIFEST = "fit.json"
# What a damaged archive, or a sound one with other contents, makes the libraries raise.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, LookupError, TypeError, ValueError)
_DAMAGE_OF_HEADERS = (NotImplementedError, RuntimeError, AttributeError, OverflowError)

Loaded = TypeVar("Loaded")


def write_archive(
    path: PathName, manifest: Mapping[str, Any], arrays: Mapping[str, Any], inputs: Iterable[object]
) -> None:
    text = json.dumps({"format": FORMAT, "version": VERSION, **manifest}, indent=1, allow_nan=False)
    with (
        atomic_output(path, inputs) as temporary,
        zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_MANIFEST, text)
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, np.ascontiguousarray(values), allow_pickle=False)


def read_archive(
    path: PathName, assemble: Callable[[dict[str, Any], dict[str, Any]], Loaded]
) -> Loaded:
    """`assemble` gets the manifest and the arrays. Whatever is amiss becomes one `DataError`."""
    try:
        with zipfile.ZipFile(path) as archive:
            manifest = json.loads(archive.read(_MANIFEST))
            if manifest["format"] != FORMAT:
                raise ValueError("it has another format")
            if manifest["version"] > VERSION:
                raise DataError(
                    f"{path} is in format version {manifest['version']}, and this release of "
                    f"pyomo-sem reads up to {VERSION}. Upgrade pyomo-sem."
                )
            arrays = {}
            for name in (name for name in archive.namelist() if name != _MANIFEST):
                member = io.BytesIO(archive.read(name))
                arrays[name.removesuffix(".npy")] = np.load(member, allow_pickle=False)
        return assemble(manifest, arrays)
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (OSError, *_DAMAGE, *_DAMAGE_OF_HEADERS) as error:
        raise DataError(
            f"{path} is not a saved fit, or it is truncated or damaged ({error}). "
            "Use an intact copy of a file written by fit.save or --save, or fit again."
        ) from None
