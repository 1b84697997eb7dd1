import warnings

import pandas as pd
import pytest

from kmtorch import InputError, read_ratings
from kmtorch.ratings import split
from kmtorch.ratings.catalogue.id_files import read_item_lists


@pytest.fixture
def file(tmp_path):
    def write(content):
        (tmp_path / "log.csv").write_text(content)
        return tmp_path / "log.csv"

    return write


def rows(ratings):
    return sorted(zip(*ratings.pairs(), ratings.values.tolist(), strict=True))


@pytest.mark.parametrize(
    ("content", "timed"),
    [
        ("1,7\n2,7\n2,8\n", False),
        ("1 7\n2 7\n2 8\n", False),
        ("My clicks\n\nitem;user\n7;1\n7;2\n8;2\n", False),
        ("user,item,bought\n1,7,1\n2,7,1.0\n2,8,1\n", False),
        ("user_id:token\titem_id:token\ttimestamp:float\n1\t7\t5\n2\t7\t6\n2\t8\t7\n", True),
        ("1,7,1700000000\n2,7,1700000001\n2,8,1700000002\n", True),
        ("1,7,2024-01-05\n2,7,2024-01-06\n2,8,2024-02-01\n", True),
        ("user,item,when\n1,7,1700000000000\n2,7,1700000001000\n2,8,1700000002000\n", True),
    ],
)
def test_logs_are_recognised_without_options(file, content, timed):
    log = read_ratings(file(content))
    assert (log.feedback, rows(log)) == ("implicit", [("1", "7", 1), ("2", "7", 1), ("2", "8", 1)])
    assert (log.timestamps is not None) == timed
    assert log.summary.startswith("a log of 3 pairs, 2 users")


def test_two_columns_whose_names_hold_spaces_are_not_split_at_them(file):
    log = read_ratings(file("Ann Lee,Star Wars\nBo Ek,Blade Runner\n"))
    assert rows(log) == [("Ann Lee", "Star Wars", 1), ("Bo Ek", "Blade Runner", 1)]
    assert rows(read_ratings(file("1 2 4,5\n1 3 2,5\n"))) == [("1", "2", 4.5), ("1", "3", 2.5)]


def test_logs_from_python():
    frame = pd.DataFrame({"item": [7, 7, 8], "user": [1, 2, 2]})
    for source in (frame, (frame["user"], frame["item"]), [(1, 7), (2, 7), (2, 8)]):
        assert rows(read_ratings(source)) == [("1", "7", 1), ("2", "7", 1), ("2", "8", 1)]


def test_repeated_rows_of_a_log_are_counted_and_zeros_left_out(file):
    log = read_ratings(file("user,item,time\n1,7,9\n1,7,3\n1,8,5\n"))
    assert (rows(log), log.timestamps.tolist()) == ([("1", "7", 2), ("1", "8", 1)], [9, 5])
    counts = read_ratings(file("user,item,plays\n1,7,3\n1,7,4\n2,8,0\n"), feedback="implicit")
    assert rows(counts) == [("1", "7", 7)] and "1 with a count of 0 left out" in counts.summary
    assert rows(read_ratings(file("a,b,c,d\n1,7,5,9\n"), columns=["a", "b", None, "d"])) == [("1", "7", 1)]


@pytest.mark.parametrize("values", [[1, 2, 2, 3, 900], [5] * 5])
def test_counts_and_constants_read_as_ratings_name_the_option(values):
    source = list(range(5)), list(range(5)), values
    with pytest.warns(UserWarning, match="feedback=implicit"):
        assert read_ratings(source).feedback == "explicit"
    with warnings.catch_warnings(action="error"):
        assert [read_ratings(source, feedback=kind).values.tolist() for kind in ("explicit", "implicit")] == [
            values
        ] * 2


@pytest.mark.parametrize("values", [[0, 1, 1, 7, 10], [5, 40, 70, 90, 100], [-10, 0, 0, 1, 10]])
def test_ordinary_scales_get_no_warning(values):
    with warnings.catch_warnings(action="error"):
        assert read_ratings((range(5), range(5), values)).feedback == "explicit"


@pytest.mark.parametrize(
    ("content", "feedback", "message"),
    [
        ("1,7,2\n1,7,-2\n", "implicit", "no count above 0"),
        ("1,7,0\n", "implicit", "no count above 0"),
        ("1,7\n1,8\n", "explicit", "no rating column"),
        ("1,7\n1,8\n2,7,5\n2,8\n", None, "line 3: expected 2 fields but found 3"),
        ("user,rating\n1,5\n2,4\n", None, "cannot tell the item"),
        ("1,7\n", "clicks", "Valid: explicit, implicit"),
    ],
)
def test_what_cannot_be_a_log_is_refused(file, content, feedback, message):
    with pytest.raises(InputError, match=message):
        read_ratings(file(content), feedback=feedback)


def test_leave_last_out_takes_each_users_latest_but_never_their_only_one(file):
    log = read_ratings(file("user,item,time\na,x,3\na,y,9\na,z,5\nb,x,1\nc,y,2\nc,x,4\n"))
    train, test = split(log, "leave_last_out")
    assert (len(train), rows(test)) == (4, [("a", "y", 1), ("c", "x", 1)])
    with pytest.raises(InputError, match="needs a timestamp"):
        split(read_ratings([(1, 2)]), "leave_last_out")


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("7\n8\n", ["7", "8"]),
        ("item\n7\n", ["7"]),
        ("Star Wars\nAlien\n", ["Star Wars", "Alien"]),
        ("Star Wars\nBlade Runner\n", ["Star Wars", "Blade Runner"]),
        ("Scary Movie\nToy Story\nStar Wars\n", ["Scary Movie", "Toy Story", "Star Wars"]),
        ("item\nToy Story\nStar Wars\nHeat\n", ["Toy Story", "Star Wars", "Heat"]),
        ("title,movieId\nAlien,7\n", ["7"]),
        ("", []),
        ("user,item\n1,7\n1,8\n2,7\n", {"1": ["7", "8"], "2": ["7"]}),
        ("1\t7\t5\n2\t8\t3\n", {"1": ["7"], "2": ["8"]}),
        ("1 7\n2 8\n", {"1": ["7"], "2": ["8"]}),
    ],
)
def test_files_of_items(file, content, expected):
    assert read_item_lists(file(content)) == expected
