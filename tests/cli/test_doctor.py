import pytest
import torch
from torch.torch_version import TorchVersion

from kmtorch.campaigns.scenarios import SCENARIOS
from kmtorch.cli import benchmark
from kmtorch.cli.commands import doctor
from kmtorch.cli.main import main


def test_the_report_names_versions_devices_caches_and_kernels(capsys, monkeypatch, tmp_path):
    monkeypatch.setenv("KMTORCH_CACHE", str(tmp_path))
    (tmp_path / "ml-100k.zip").touch()
    assert main(["doctor"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert [line[4:] for line in lines if line.startswith("###")] == ["Versions", "Devices", "Caches", "Kernels"]
    assert f"| torch | {torch.__version__} |" in lines and "| cpu | all | Numba |  |" in lines
    assert next(line for line in lines if "Downloads" in line).endswith("| 1 |")


@pytest.mark.slow
def test_the_benchmark_times_each_model_and_scenario_on_each_backend(capsys, monkeypatch):
    monkeypatch.setattr(benchmark, "RATINGS", {"users": 30, "items": 20})
    monkeypatch.setitem(benchmark.TRIALS, "cpu", 1)
    monkeypatch.setitem(benchmark._SHORTER, "moving_channel", {"intervals": 2, "n_tx": 2, "n_rx": 2})
    assert main(["doctor", "--benchmark"]) == 0
    table = capsys.readouterr().out.partition("### Benchmark")[2]
    header, _, *rows = (line.strip("| ").split(" | ") for line in table.splitlines() if line.startswith("|"))
    assert header[:3] == ["Work", "CPU, Numba", "CPU, torch"]
    labels = {row[0].partition(",")[0].replace("\\", "") for row in rows}
    assert labels >= {f"{name} auto" for name in SCENARIOS} | {"fit sequential", "update ranking", "pilots mixture"}
    assert all(float(cell.replace(",", "")) > 0 for row in rows for cell in row[1:])


@pytest.mark.parametrize(("version", "is_named"), [("2.6.0", True), ("2.11.1+cu126", True), ("2.12.0", False)])
def test_a_gpu_user_hears_of_a_torch_that_loops_over_matrices(version, is_named, monkeypatch):
    monkeypatch.setattr(doctor, "_on_gpu", lambda device, choice: [])
    monkeypatch.setattr(torch, "__version__", TorchVersion(version))
    assert ("one at a time" in doctor._kernels([torch.device("cuda", 0)]).note) == is_named
