"""The reader's options, as flags of the commands that take a model."""

import pytest

from kmtorch import read_ratings
from kmtorch.cli.arguments import parse, reader_options

TABLE = {"user": ["0", "web", "ann", "bo"], "item": ["tea"] * 4, "rating": [1, 2, 3, 4]}


@pytest.mark.parametrize(
    ("flag", "kept"),
    [
        ("--guests=0", [2, 3, 4]),
        ("--guests=0,web", [3, 4]),
        ("--guests=['0', 'web']", [3, 4]),
        ("--guests=[]", [1, 2, 3, 4]),
        ("--missing=[1,4]", [2, 3]),
        ("--missing=1,0", [2, 3, 4]),
    ],
)
def test_a_flag_may_list_several_guests_or_marks(flag, kept):
    options = reader_options(parse(["update", "model", "rows.csv", flag]))
    assert read_ratings(TABLE, **options).values.tolist() == kept
