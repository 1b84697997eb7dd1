"""Safetensors files with a format, a version and a checksum."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from kmtorch.core.errors import InputError
from kmtorch.io.files import digest


def packed(kind: str, version: int, arrays: dict[str, np.ndarray], description: Any) -> bytes:
    """A file's content, in the format ``kmtorch-<kind>``. The ``description`` is stored as JSON among the arrays."""
    arrays = arrays | {"description": np.frombuffer(json.dumps(description).encode(), np.uint8)}
    header = {"format": f"kmtorch-{kind}", "version": str(version), "sha256": digest(arrays)}
    return safetensors.numpy.save(arrays, header)


def description_of(arrays: dict[str, np.ndarray]) -> Any:
    return json.loads(arrays["description"].tobytes())


@contextmanager
def opened(file: Path, kind: str, newest: int) -> Iterator[dict[str, np.ndarray]]:
    """The checked arrays. Whatever the block finds missing or malformed in them is reported as damage."""
    try:
        yield _checked(file, kind, newest)
    except InputError:
        raise
    except (OSError, safetensors.SafetensorError, KeyError, ValueError, TypeError, IndexError) as error:
        raise InputError(f"{file} is missing, damaged, or not a kmtorch {kind} ({error}).") from error


def _checked(file: Path, kind: str, newest: int) -> dict[str, np.ndarray]:
    """The header and the arrays come from one opening, since a running campaign keeps replacing its file."""
    with safetensors.safe_open(file, "numpy") as stored:
        header = stored.metadata() or {}
        if header.get("format") != f"kmtorch-{kind}":
            raise ValueError(f"its format is not kmtorch-{kind}")
        if header["version"] not in map(str, range(1, newest + 1)):
            versions = f"format version {header['version']}, and this kmtorch reads up to {newest}"
            raise InputError(f"{file} has {versions}. Upgrade kmtorch.")
        names = stored.keys()
        arrays = {name: stored.get_tensor(name) for name in names}
    if digest(arrays) != header["sha256"]:
        raise ValueError("its checksum does not match")
    return arrays
