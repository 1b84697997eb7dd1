"""The splits by time. They divide the events, so that nothing from after the cut-off reaches training."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from kmtorch.core.checks import check_integer, check_number
from kmtorch.core.errors import InputError
from kmtorch.core.ranks import Ranks
from kmtorch.ratings.codes import counts_of, looked_up
from kmtorch.ratings.inference.dates import in_words
from kmtorch.ratings.repeats import Mask, Repeats
from kmtorch.ratings.splitting.holding_out import Held, shuffled_places, within_users
from kmtorch.ratings.table import Ratings


def _timed_repeats(ratings: Ratings, split: str) -> tuple[NDArray[np.float64], Repeats | None]:
    if ratings.timestamps is None:
        raise InputError(f"a {split} split needs a timestamp column of numbers or dates; these ratings have none.")
    return ratings.timestamps, ratings.valid_repeats()


def leave_last_out(ratings: Ratings, fraction: float, seed: int) -> Held:
    times, repeats = _timed_repeats(ratings, "leave_last_out")
    shuffled = shuffled_places(ratings, seed)
    n_events = counts_of(ratings.users, ratings.n_users)
    if repeats is not None:
        assert repeats.timestamps is not None
        times = times.copy()
        times[repeats.rows] = np.maximum.reduceat(repeats.timestamps, repeats.starts)
        np.add.at(n_events, ratings.users[repeats.rows], repeats.counts - 1)
    held = within_users(ratings, [shuffled, times], lambda places, counts: places == counts - 1)
    held &= looked_up(n_events > 1, ratings.users)
    if repeats is None:
        return Held(held)
    # Rows of the last pair that share its latest time go together, since one would give the others away.
    events = repeats.spread(held) & (repeats.timestamps == repeats.spread(times))
    is_all_of_user = repeats.count(events) == n_events[ratings.users[repeats.rows]]
    held[repeats.rows[is_all_of_user]] = False
    return Held(held, events & repeats.spread(held))


def temporal(ratings: Ratings, fraction: float, seed: int) -> Held:
    times, repeats = _timed_repeats(ratings, "temporal")
    ranks = ratings.ranks
    all_times = times.copy() if repeats is None else repeats.per_event(times, repeats.timestamps)
    total = ranks.sum(len(all_times))
    count = min(round(fraction * total), total - 1)
    if count == 0:
        return Held(np.zeros(len(ratings), bool))
    (cut_off,) = ranks.order_statistics(all_times, total - count, overwrite=True)
    later = ranks.count(all_times > cut_off)
    if ratings.feedback == "implicit":
        cut_off = _between_baskets(all_times, cut_off, count, ranks)
    del all_times
    ties_held = np.ones(len(ratings), bool)
    if ratings.feedback == "explicit":
        ties_held = _some_ties(ratings, repeats, cut_off, count - later, seed)
    held = (times > cut_off) | ((times == cut_off) & ties_held)
    note = f"from {in_words(cut_off)} on"
    if repeats is None:
        return Held(held, note=note)
    assert repeats.timestamps is not None
    events = (repeats.timestamps > cut_off) | ((repeats.timestamps == cut_off) & repeats.spread(ties_held))
    held[repeats.rows] = repeats.count(events) > 0
    return Held(held, events, note)


def after(ratings: Ratings, time: float) -> Ratings:
    """The events that are later than ``time``."""
    times, repeats = _timed_repeats(ratings, "temporal")
    events = None if repeats is None or repeats.timestamps is None else repeats.timestamps > time
    return Held(times > time, events).held_out_part(ratings)


def rolling(ratings: Ratings, fraction: float, folds: int, index: int, seed: int) -> Held:
    """Fold ``index`` of ``folds`` windows in time, each a ``fraction`` of the events. The last window ends the log."""
    check_integer("folds", folds, 1)
    check_integer("fold", index, 0, folds - 1)
    check_number("the held-out fraction", fraction, 0, 0.99, positive=True)
    if folds * fraction > 0.99:
        raise InputError(
            f"{folds} folds of {fraction:g} of the events leave none to train on. Lower folds or fraction."
        )
    held = temporal(ratings, (folds - index) * fraction, seed)
    if index == folds - 1:
        return held
    beyond = temporal(ratings, (folds - index - 1) * fraction, seed)
    note = f"{held.note.removesuffix(' on')} until {beyond.note.removeprefix('from ').removesuffix(' on')}"
    return replace(held, note=note, beyond=beyond)


def _between_baskets(times: NDArray[np.float64], cut_off: float, count: int, ranks: Ranks) -> float:
    """The first time to hold out of a log: ``cut_off`` or the next, whichever holds out nearer to ``count`` events.

    The events of one moment stay together, since a part of a basket would give the rest away.
    """
    with_ties, without = ranks.count(times >= cut_off), ranks.count(times > cut_off)
    leaves_some = ranks.count(times < cut_off) > 0
    if not leaves_some and not without:
        raise InputError("a temporal split needs several times, but all events of this log have the same one.")
    if leaves_some and (not without or with_ties - count <= count - without):
        return cut_off
    return ranks.min_max(times[times > cut_off])[0]


def _some_ties(ratings: Ratings, repeats: Repeats | None, cut_off: float, count: int, seed: int) -> Mask:
    """Flags on the pairs, such that ``count`` of the ratings that were given right at the cut-off are flagged."""
    shuffled = shuffled_places(ratings, seed)
    is_tied = np.asarray(ratings.timestamps == cut_off)
    if repeats is None:
        tied = shuffled[is_tied]
    else:
        is_tied[repeats.rows] = False
        tied = np.r_[shuffled[is_tied], repeats.spread(shuffled)[repeats.timestamps == cut_off]]
    (last,) = ratings.ranks.order_statistics(tied, count - 1)
    return shuffled <= last


def with_order_as_time(ratings: Ratings) -> Ratings:
    """A set without timestamps, with each event's place among this rank's rows as its time."""
    repeats = ratings.valid_repeats()
    if repeats is None:
        return replace(ratings, timestamps=np.arange(len(ratings), dtype=float), repeats=None)
    rows = repeats.per_event(np.arange(len(ratings)))
    times = np.empty(len(ratings))
    times[rows] = np.arange(len(rows))
    repeats = replace(repeats, timestamps=repeats.places.astype(float))
    times[repeats.rows] = repeats.merged_times()
    return replace(ratings, timestamps=times, repeats=repeats)
