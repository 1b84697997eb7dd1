import time

import pytest
import torch

from kmtorch.core import crowding


@pytest.mark.parametrize(("share", "threads", "is_held"), [(0.6, 2, True), (0.01, 2, False), (0.6, 1, False)])
def test_a_second_team_sleeps_while_the_process_waits_for_cores(share, threads, is_held, monkeypatch):
    monkeypatch.setattr(crowding, "_seconds_kept_waiting", lambda: share * time.monotonic())
    for name, value in {"_INTERVAL": 0.01, "_PATIENCE": 5, "_WATCH": crowding._Watch()}.items():
        monkeypatch.setattr(crowding, name, value)
    monkeypatch.setattr(crowding, "TEAM", team := crowding._SleepingTeam())
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        time.sleep(0.05)
        crowding.notice_crowding()
        assert team.is_held == is_held and torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(before)


def test_the_team_ends_by_itself():
    team = crowding._SleepingTeam()
    team.hold(0.01)
    team._holder.join(30)
    assert not team.is_held
