"""Forked workers, signals during set-up, and Slurm's variables."""

import os
import runpy
import signal
import subprocess
import sys
from pathlib import Path

import lightning
import pytest

import kmtorch
from kmtorch.cli.main import main
from kmtorch.runtime import requeue
from kmtorch.runtime.launch import is_first_rank, slurm_tasks
from kmtorch.runtime.trainer import build_trainer

TRAIN = ["train", "data.planted.users=40", "model.dim=3", "trainer.max_epochs=3", "--out", "run"]


@pytest.fixture
def slurm(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", dict(os.environ))

    def enter(**variables):
        usual = {"JOB_ID": 12, "JOB_NAME": "job", "PROCID": 0, "LOCALID": 0, "NODEID": 0, "NODELIST": "node[3-4]"}
        os.environ.update({f"SLURM_{name}": str(value) for name, value in (usual | variables).items()})

    return enter


def sending(hook, number):
    return type("Sender", (lightning.Callback,), {hook: lambda *_: os.kill(os.getpid(), number)})()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("hook", ["on_fit_start", "on_train_batch_start", "on_fit_end"])
def test_a_signal_at_any_stage_interrupts_and_leaves_the_handlers(small, hook, number):
    before = signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)
    with pytest.raises(kmtorch.Interrupted) as caught:
        kmtorch.fit(small[0], 3, 3, trainer={"callbacks": [sending(hook, number)]})
    assert caught.value.signal == number
    assert (signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)) == before


def test_a_stray_checkpoint_of_lightnings_is_ignored(slurm):
    slurm(NTASKS=1)
    Path("hpc_ckpt_1.ckpt").write_text("another job's")
    assert main(TRAIN) == 0


def test_slurms_signal_saves_after_a_round_and_requeues(slurm, monkeypatch, capsys):
    slurm(NTASKS=1, ARRAY_JOB_ID=10, ARRAY_TASK_ID=2)
    commands = []
    with monkeypatch.context() as patch:
        patch.setattr("kmtorch.runtime.requeue.subprocess.run", lambda command, **_: commands.append(command))
        patch.setattr("kmtorch.training.pipeline.Observer.say", lambda *_: os.kill(os.getpid(), signal.SIGUSR1))
        assert main(TRAIN) == 128 + signal.SIGUSR1
    assert ["scontrol", "requeue", "10_2"] in commands and "--resume" in capsys.readouterr().err
    assert main([*TRAIN, "--resume"]) == 0
    assert sorted(path.name for path in Path().iterdir()) == ["run"]


@pytest.mark.parametrize(
    ("variables", "devices", "nodes", "external", "node"),
    [
        ({"NTASKS": 1}, 2, 1, False, 0),
        ({"NTASKS": 4}, 4, 1, True, 0),
        ({"NTASKS": 4, "STEP_TASKS_PER_NODE": "2(x2)", "NODEID": 1}, 2, 2, True, 1),
        ({"NTASKS": 2, "NTASKS_PER_NODE": 1, "PROCID": 1}, 2, 2, False, 1),
    ],
)
def test_tasks_become_ranks_or_start_them(slurm, variables, devices, nodes, external, node):
    slurm(**variables)
    trainer = build_trainer({"accelerator": "cpu", "devices": devices, "num_nodes": nodes, "logger": False}, [], None)
    environment = trainer.strategy.cluster_environment
    found = environment.creates_processes_externally, environment.node_rank(), trainer.world_size
    trainer.strategy.cluster_environment.set_global_rank(0)
    lightning.pytorch.utilities.rank_zero_only.rank = 0
    assert found == (external, node, devices * nodes)
    assert nodes == 1 or environment.main_address == "node3"


@pytest.mark.parametrize("devices", [1, 3])
def test_tasks_that_do_not_match_are_explained(slurm, devices, capsys):
    slurm(NTASKS=4)
    assert main([*TRAIN, f"trainer.devices={devices}"]) == 2
    assert "Set trainer.devices=4 trainer.num_nodes=1" in capsys.readouterr().err


def test_a_jobs_script_is_one_process_whatever_it_reserved(slurm):
    slurm(NTASKS=4)
    os.environ["ENVIRONMENT"] = "BATCH"
    assert slurm_tasks() == 1 and main(TRAIN) == 0
    slurm(NTASKS=4, STEP_ID=0, PROCID=2)
    assert slurm_tasks() == 4 and not is_first_rank()


@pytest.mark.slow
def test_forked_workers_can_use_a_model():
    program = """
import multiprocessing, torch, kmtorch
torch.set_num_threads(2)
model = kmtorch.load(PATH)
def work(user):
    return model.recommend(user, 3)[0].items, float(torch.ones(1 << 20).sum())
expected = [work(user) for user in model.user_ids[:2]]
with multiprocessing.get_context("fork").Pool(2) as pool:
    assert pool.map_async(work, model.user_ids[:2]).get(60) == expected
"""
    path = repr(str(Path(__file__).with_name("stored") / "ranking_v2.safetensors"))
    environment = os.environ | {"OMP_NUM_THREADS": "2"}
    assert subprocess.run([sys.executable, "-c", program.replace("PATH", path)], env=environment).returncode == 0


def test_a_system_without_slurms_signal_ends_its_runs(monkeypatch, tmp_path):
    """As on Windows, where the campaign once asked Slurm to requeue it."""
    with monkeypatch.context() as patch:
        patch.delattr(signal, "SIGUSR1")
        missing = runpy.run_path(requeue.__file__)["SIGNAL"]
    monkeypatch.setattr(requeue, "SIGNAL", missing)
    monkeypatch.setattr("kmtorch.campaigns.plots.write_figures", lambda *arguments: None)
    kmtorch.simulate("alignment", ["exhaustive"], trials=4, out=tmp_path)
    assert (tmp_path / "results.csv").exists()
