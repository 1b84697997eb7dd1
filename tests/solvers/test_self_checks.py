"""The choice of Triton kernels. The CPU stands in for a GPU, and a plain function for the box kernel."""

import warnings
from dataclasses import dataclass, replace
from types import SimpleNamespace

import pytest
import torch

import kmtorch
from kmtorch.cli.commands import doctor
from kmtorch.core.ranks import Ranks
from kmtorch.kernels import self_check, verdicts
from kmtorch.kernels.samples import Sample
from kmtorch.solvers import box, solve_bqp, sparse_products

CPU = torch.device("cpu")


@dataclass
class Kernel:
    error: float = 0.0
    wrong_from: int = 0
    failure: Exception | None = None
    seconds: float = 0.1  # The torch path takes 1.
    calls: int = 0

    def descend(self, S, v, x, hardness, steps):
        self.calls += 1
        if self.failure:
            raise self.failure
        x.copy_(box.boxed_steps(*box._gradient_step(S, v[:, None], hardness), x[:, None], steps)[:, 0])
        if x.shape[1] >= self.wrong_from:
            x += self.error


@pytest.fixture
def kernel(monkeypatch, tmp_path):
    kernel = Kernel()

    def seconds_of(call, device):
        before = kernel.calls
        call()
        return kernel.seconds if kernel.calls > before else 1.0

    monkeypatch.setenv("KMTORCH_CACHE", str(tmp_path))
    monkeypatch.setattr(box, "gpu", SimpleNamespace(box=kernel))
    monkeypatch.setattr(box, "use_kernels", lambda tensor: False)
    monkeypatch.setattr("kmtorch.core.backend._prepare_triton", lambda: None)
    changes = {"is_gpu": lambda device: True, "has_triton": lambda: True, "seconds_of": seconds_of, "TIMED_BATCH": 4}
    for name, value in (changes | {"_verdicts": {}, "_warned": set()}).items():
        monkeypatch.setattr(self_check, name, value)
    return kernel


def use(kernel):
    """Solve twice. Returns whether the kernel did the second, and the warnings."""
    S, v = Sample(5, 6, CPU).least_squares()
    with kmtorch.backend("torch"):
        expected = box.descend_in_box(S, v, 0 * v)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            before = kernel.calls
            torch.testing.assert_close(box.descend_in_box(S, v, 0 * v), expected)
    return kernel.calls > before, [str(warning.message) for warning in caught]


def start_another_process(kernel):
    self_check._verdicts.clear()
    self_check._warned.clear()
    kernel.calls = 0


def test_a_right_and_faster_kernel_is_used_and_not_judged_again(kernel):
    assert use(kernel) == (True, [])
    start_another_process(kernel)
    assert use(kernel) == (True, []) and kernel.calls == 2


@pytest.mark.parametrize(
    ("flaw", "words"),
    [
        ({"error": 0.01}, "gave a wrong result at D=24"),
        ({"error": torch.nan}, "gave a wrong result"),
        ({"error": 0.01, "wrong_from": 33}, "gave a wrong result at D=48"),
        ({"failure": RuntimeError("in line 3:\nno C compiler")}, "failed (RuntimeError: no C compiler)"),
        ({"seconds": 2.0}, "is no faster than torch"),
    ],
)
def test_any_other_gets_one_warning_and_the_torch_path(kernel, flaw, words):
    vars(kernel).update(flaw)
    used, [warning] = use(kernel)
    assert not used and f"box descent {words}" in warning
    start_another_process(kernel)
    assert use(kernel) == (False, [warning]) and kernel.calls == ("failure" in flaw)


def test_asking_for_triton_waives_speed_but_not_correctness(kernel):
    kernel.seconds = 2.0
    with kmtorch.backend("triton"):
        assert use(kernel) == (True, [])
        kernel.error = 1.0
        self_check.verdict_on(box.KERNEL, CPU, afresh=True)
        assert not use(kernel)[0]


def test_deterministic_algorithms_refuse_an_atomic_kernel(kernel, monkeypatch):
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    assert use(kernel) == (True, [])
    monkeypatch.setattr(box, "KERNEL", replace(box.KERNEL, is_atomic=True))
    assert use(kernel) == (False, [])
    assert sparse_products.KERNEL.is_atomic


@pytest.mark.parametrize("failure", [torch.OutOfMemoryError(), RuntimeError("Failed to find C compiler.")])
def test_a_fault_of_the_machine_is_not_remembered(kernel, failure):
    kernel.failure = failure
    assert not use(kernel)[0]
    start_another_process(kernel)
    kernel.failure = None
    assert use(kernel) == (True, [])


@pytest.mark.parametrize("content", ["", "[]", '{"format_version": 2}', '{"format_version": 1, "fault": ""}'])
def test_a_damaged_verdict_is_judged_again(kernel, content):
    use(kernel)
    [file] = verdicts.verdict_folder().iterdir()
    file.write_text(content)
    start_another_process(kernel)
    kernel.error = 1.0
    assert not use(kernel)[0]


def test_a_cache_that_cannot_be_written_stops_nothing(kernel):
    verdicts.verdict_folder().write_text("a file is in the way")
    assert use(kernel) == (True, [])


@pytest.mark.parametrize(("theirs", "words"), [(3.0, None), (0.5, "no faster"), (-1.0, "another rank")])
def test_ranks_take_the_worst_verdict(kernel, theirs, words):
    class Pair(Ranks):
        def all_gather(self, rows, count=None):
            return torch.cat([rows, torch.tensor([[theirs]])])

    self_check.agree([box.KERNEL], CPU, Pair(0, 2))
    used, said = use(kernel)
    assert (used, len(said)) == (words is None, words is not None)
    assert all(words in warning for warning in said)
    assert verdicts.remembered(box.KERNEL.name, CPU).objection() == ""


def test_a_gpu_without_triton_is_told_once(kernel, monkeypatch):
    monkeypatch.setattr(self_check, "has_triton", lambda: False)
    used, [warning] = use(kernel)
    assert not used and "not installed" in warning


def test_the_doctor_judges_afresh(kernel, monkeypatch):
    monkeypatch.setattr(doctor, "CANDIDATES", [box.KERNEL])
    monkeypatch.setattr(doctor, "has_triton", lambda: True)
    kernel.failure = OSError("no compiler")
    assert doctor._on_gpu(CPU, "auto") == [("cpu", "box descent", "torch", "failed (OSError: no compiler)")]
    kernel.failure = None
    assert doctor._on_gpu(CPU, "auto") == [("cpu", "box descent", "Triton", "agrees with torch, at 10 times its speed")]


def test_a_mistyped_or_missing_backend_is_named(monkeypatch):
    with pytest.raises(kmtorch.InputError, match="auto, torch, triton"), kmtorch.backend("cuda"):
        pass
    monkeypatch.setattr("kmtorch.core.backend.has_triton", lambda: False)
    with pytest.raises(kmtorch.InputError, match="pip install triton"), kmtorch.backend("triton"):
        pass
    monkeypatch.setenv("KMTORCH_BACKEND", "numba")
    with pytest.raises(kmtorch.InputError, match="KMTORCH_BACKEND"):
        solve_bqp([[[1.0]]], [[1.0]])
