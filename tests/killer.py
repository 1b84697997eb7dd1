"""Runs a kmtorch command again and again, killing it at random moments, and then to its end.

    python killer.py KILLS RANKS WATCHED_FILE WORD...

Ranks are forked from this process, which has done the slow imports once.
"""

import os
import random
import signal
import socket
import sys
import time
import traceback
from pathlib import Path

import kmtorch.campaigns.engine
import kmtorch.cli.commands.simulate
import kmtorch.cli.commands.train
import kmtorch.training.fitting  # noqa: F401
from kmtorch.cli.main import main


def start(words, ranks):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    children = []
    for rank in range(ranks):
        if (child := os.fork()) == 0:
            if ranks > 1:
                os.environ.update(LOCAL_RANK=str(rank), MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port))
            try:
                os._exit(main([*words, "--resume", f"trainer.devices={ranks}"]))
            except BaseException:
                traceback.print_exc()
                os._exit(99)
        children.append(child)
    return children


def stamp(path):
    return path.stat().st_mtime_ns if path.exists() else None


def kill_and_resume(kills, ranks, watched, words):
    rng = random.Random(0)
    for attempt in range(kills):
        before, children, deadline = stamp(watched), start(words, ranks), time.time() + 100
        if ranks == 1 and attempt % 4 == 0:
            time.sleep(rng.uniform(0, 0.6))
        else:
            while stamp(watched) == before:
                assert time.time() < deadline, "the run made no progress"
                time.sleep(0.002)
            time.sleep(rng.uniform(0, 0.05))
        os.kill(children[attempt % ranks], signal.SIGKILL)
        statuses = [os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) for child in children]
        assert sorted(statuses) == [-signal.SIGKILL] + [1] * (ranks - 1), statuses
    assert all(os.waitpid(child, 0)[1] == 0 for child in start(words, ranks))


if __name__ == "__main__":
    kill_and_resume(int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3]), sys.argv[4:])
