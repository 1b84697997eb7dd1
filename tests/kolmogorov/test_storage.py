import errno
import json
import os
from pathlib import Path

import pytest
import safetensors.torch
import torch

import kmtorch
from kmtorch import InputError
from kmtorch.kolmogorov import storage

STORED = Path(__file__).parent.parent / "stored"


@pytest.fixture
def saved(small, tmp_path):
    kmtorch.fit(small[0], 3, 2).save(tmp_path / "model.safetensors")
    return tmp_path / "model.safetensors"


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda content: content[:-20], "truncated"),
        (lambda content: b"", "truncated"),
        (lambda content: b"user,item,rating\n1,1,5\n", "not a kmtorch model"),
        (lambda content: safetensors.torch.save({"weight": torch.ones(2)}), "not a kmtorch model"),
        (lambda content: content[:-9] + b"x" + content[-8:], "checksum"),
        (lambda content: content.replace(b'"version":"1"', b'"version":"9"'), "version 9"),
    ],
)
def test_a_bad_file_is_named(saved, spoil, message):
    saved.write_bytes(spoil(saved.read_bytes()))
    with pytest.raises(InputError, match=f"model.safetensors.*{message}"):
        kmtorch.load(saved)


def test_indices_out_of_range_are_refused(saved):
    model = kmtorch.load(saved)
    model.rated.columns[0] = 10**6
    storage.save(model, saved)
    with pytest.raises(InputError, match="index is broken"):
        kmtorch.load(saved)


def test_a_failed_save_keeps_the_old_file(saved, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space left"):
        kmtorch.load(saved).save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize("path", sorted(STORED.glob("*.safetensors")), ids=lambda path: path.stem)
def test_files_of_released_formats_still_open(path):
    expected = json.loads(path.with_suffix(".json").read_text())
    predicted = kmtorch.load(path).predict(expected["users"], expected["items"])
    assert predicted.tolist() == pytest.approx(expected["ratings"], abs=1e-5)
