"""Several ranks, signals and full disks, in real processes on this machine's loopback."""

import csv
import json
import os
import re
import resource
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch

import kmtorch
from kmtorch.cli.main import main

pytestmark = pytest.mark.slow

KMTORCH = [sys.executable, "-m", "kmtorch"]
QUIET = ["trainer.accelerator=cpu", "trainer.enable_progress_bar=false"]
TRAIN = ["train", "data.planted.users=60", "data.planted.items=30", "model.dim=4", "data.refit=false", *QUIET]
SIMULATE = ["simulate", "alignment", "scenario.snr_db=0", "scenario.n_tx=8", "methods=[random,hierarchical]", *QUIET]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")


def succeed(*commands):
    running = [
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) for command in commands
    ]
    printed = "".join(process.communicate(timeout=300)[0] for process in running)
    # torchrun's first node may leave while the second is still in their last barrier. It logs that, and exits with 0.
    printed = re.sub(r".*elastic/agent/server/api.py.*\n", "", printed)
    assert [process.returncode for process in running] == [0] * len(running) and "Traceback" not in printed, printed
    return printed


def predictions(run):
    model = kmtorch.load(run)
    return model.scores(torch.arange(len(model.user_ids)), model.like.new_zeros(len(model.item_ids)))


def means(run):
    return [float(row["mean"]) for row in csv.DictReader(Path(run, "results.csv").read_text().splitlines())]


def two_nodes(*words):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    torchrun = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nnodes=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    return succeed(*([*torchrun, f"--node-rank={k}", *KMTORCH[1:], *words, "trainer.num_nodes=2"] for k in (0, 1)))


@pytest.fixture(scope="module")
def sweep(small, tmp_path_factory):
    """The words of a sweep over every learner, and the folder of its run on one rank."""
    folder, train = tmp_path_factory.mktemp("sweep"), small[0]
    part = train.select((train.users < 9) | (train.items % 4 == 0) & (train.users < 97))
    rows = enumerate(zip(*part.pairs(), part.values, strict=True))
    lines = [f"{user},{item},{rating},{row * 37 % 101}\n" for row, (user, item, rating) in rows]
    (folder / "ratings.csv").write_text("user,item,rating,time\n" + "".join(lines))
    models = "model=default,compact,svdpp,paper,ranking,ials,ease,itemknn,sequential"
    settings = ["trainer.max_epochs=3", "trainer.precision=64-true", "memory_mb=0.2", "data.refit=false", *QUIET]
    words = ["train", str(folder / "ratings.csv"), "-m", models, *settings]
    assert main([*words, "--out", str(folder / "one")]) == 0
    return words, folder / "one"


def test_two_nodes_train_every_learner_on_uneven_shards_in_a_sweep(sweep):
    words, one = sweep
    printed = two_nodes(*words, "--out", "two")
    for job in "01245678":
        torch.testing.assert_close(predictions(f"two/{job}"), predictions(one / job), atol=1e-4, rtol=0)
    errors = [json.loads(Path(run, "3/metrics.json").read_text())["train_rmse"] for run in (one, "two")]
    assert errors[0] == pytest.approx(errors[1], abs=0.05)  # Randomised rounding turns rounding errors into other bits.
    assert printed.count("Saved") == len(list(Path("two").rglob("model.safetensors"))) == 9


def test_features_and_niches_do_not_depend_on_the_ranks():
    rng = np.random.default_rng(0)
    users, items = (
        rng.random((120, 520)) < np.where(np.arange(120)[:, None] % 4 == np.arange(520) % 4, 0.5, 0.02)
    ).nonzero()
    Path("log.csv").write_text("user,item\n" + "".join(f"u{u},i{i}\n" for u, i in zip(users, items, strict=True)))
    Path("items.csv").write_text("item,kind\n" + "".join(f"i{k},kind{k % 4}\n" for k in range(524)))
    words = ["train", "log.csv", "--item-features", "items.csv", "data.split=cold_items", "trainer.precision=64-true"]
    succeed([*KMTORCH, *words, *QUIET, "--out", "runs", "-m", "trainer.devices=1,2"])
    one, two = (kmtorch.load(f"runs/{job}") for job in "01")
    assert len(one.side.niches) == 36
    torch.testing.assert_close(two.predict("u1", two.item_ids), one.predict("u1", one.item_ids), atol=1e-4, rtol=0)


def test_the_command_starts_its_own_ranks_alone_and_in_a_sweep():
    printed = succeed([*KMTORCH, *TRAIN, "trainer.precision=64-true", "-m", "trainer.devices=1,2"])
    (sweep,) = Path("runs").iterdir()
    torch.testing.assert_close(predictions(sweep / "0"), predictions(sweep / "1"))
    assert printed.count("Saved") == 2
    assert len(list((sweep / "1").glob("events.*"))) == len(list((sweep / "0").glob("events.*")))
    assert kmtorch.load(sweep / "1").info["history"][-1]["bytes_exchanged"] > 0


def test_ranks_share_the_parts_and_a_bad_row_stops_both(small):
    Path("parts").mkdir()
    for k in range(3):
        small[0].select(small[0].items % 3 == k).save(f"parts/part-{k}.csv")
    words = ["train", "parts", "model.dim=4", "trainer.max_epochs=3", "trainer.precision=64-true", *QUIET]
    succeed([*KMTORCH, *words, "trainer.devices=2", "--out", "two"])
    assert main([*words, "--out", "one"]) == main([*words, "--out", "two", "--resume"]) == 0
    torch.testing.assert_close(predictions("two"), predictions("one"))
    Path("parts/part-3.csv").write_text("user,item,rating\nann,tea,five\n")
    done = subprocess.run([*KMTORCH, *words, "trainer.devices=2"], capture_output=True, text=True, timeout=200)
    assert done.returncode == 2 and done.stderr.count("part-3.csv, line 2") == 2 and "Traceback" not in done.stderr


def test_two_ranks_divide_a_campaign():
    words = [*SIMULATE, "campaign.trials=33", "campaign.batch_size=8"]
    succeed([*KMTORCH, *words, "trainer.devices=2"])
    assert main([*words, "--out", "one"]) == 0
    (run,) = Path("runs").iterdir()
    assert means(run) == pytest.approx(means("one"), rel=1e-5)


@pytest.mark.parametrize(("kills", "ranks"), [(8, 1), (2, 2)])
@pytest.mark.parametrize("task", ["train", "simulate"])
def test_killed_runs_resume_to_the_unbroken_result(task, kills, ranks):
    words, watched, outcome = {
        "train": (
            [*TRAIN, "trainer.max_epochs=130", "trainer.precision=64-true"],
            "checkpoints/last.ckpt",
            predictions,
        ),
        "simulate": ([*SIMULATE, "campaign.trials=400", "campaign.batch_size=4"], "trials.safetensors", means),
    }[task]
    killer = [sys.executable, str(Path(__file__).with_name("killer.py")), str(kills), str(ranks), f"run/{watched}"]
    printed = succeed([*killer, *words, "--out", "run"])
    assert main([*words, "--out", "unbroken"]) == 0
    torch.testing.assert_close(outcome("run"), outcome("unbroken"))
    assert printed.count("another rank was lost") == kills * (ranks - 1)
    assert not list(Path("run").rglob("*.partial"))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_then_exits(number):
    words = [*TRAIN, "trainer.max_epochs=120", "--out", "run"]
    process = subprocess.Popen(
        [*KMTORCH, *words],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while not Path("run/checkpoints/last.ckpt").exists() and process.poll() is None:
        time.sleep(0.01)
    process.send_signal(number)
    printed = process.communicate(timeout=60)[1]
    assert (process.returncode, "--resume" in printed, "Traceback" in printed) == (128 + number, True, False)
    assert main([*words, "--resume"]) == main([*words[:-1], "unbroken"]) == 0
    assert torch.equal(predictions("run"), predictions("unbroken"))


def test_a_full_disk_is_reported_and_the_last_model_stays():
    assert main([*TRAIN, "--out", "run"]) == 0
    before = Path("run/model.safetensors").read_bytes()

    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))

    done = subprocess.run(
        [*KMTORCH, *TRAIN, "--out", "run", "--overwrite"],
        capture_output=True,
        text=True,
        preexec_fn=limit_files,
        timeout=100,
    )
    assert done.returncode > 0 and "File too large" in done.stderr and "Traceback" not in done.stderr, done.stderr
    assert Path("run/model.safetensors").read_bytes() == before


def test_an_unwritable_folder_is_refused_before_any_work(capsys):
    Path("file").touch()
    assert main([*TRAIN, "--out", f"file{os.sep}run"]) == 2
    assert capsys.readouterr().err.startswith("kmtorch: cannot write to file")
