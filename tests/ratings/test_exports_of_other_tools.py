"""Files as other tools write them give the clean result, and doubtful ones never pass without a word."""

import gzip
import io
import json
import tracemalloc
import zipfile
from datetime import UTC, datetime, timedelta

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
import scipy.io
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

import kmtorch
from kmtorch import InputError, read_ratings
from kmtorch.cli.main import main
from kmtorch.io import sources
from kmtorch.ratings import read_pairs, read_titles, split

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ROWS = [(u, i, 1 + (u * i + u) % 5) for u in range(1, 7) for i in range(101, 109) if i - 101 < 2 + u]
FRAME = pd.DataFrame(ROWS, columns=["user", "item", "rating"])
PAIRS = FRAME[["user", "item"]]
WHEN = [datetime(2023, 1, 5, 9, 30, tzinfo=UTC) + timedelta(11 * k, 4000 * k) for k in range(len(ROWS))]
SECONDS = [when.timestamp() for when in WHEN]


@pytest.fixture
def file(tmp_path):
    def write(content, name="data"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


def rows(ratings):
    return sorted((int(u), int(i), r) for u, i, r in zip(*ratings.pairs(), ratings.values.tolist(), strict=True))


def records(user, item, rating, **more):
    return [{"review_id": "x", **more, user: str(u), item: i, rating: float(r)} for u, i, r in ROWS]


def lines(each):
    return "".join(json.dumps(record) + "\n" for record in each)


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for title, table in sheets.items():
        sheet = book.create_sheet(title)
        for row in table:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


def matrix_market(dtype):
    content = io.BytesIO()
    matrix = scipy.sparse.coo_array((FRAME.rating, (FRAME.user - 1, FRAME["item"] - 1)), dtype=dtype)
    scipy.io.mmwrite(content, matrix, "a comment")
    return content.getvalue()


NETFLIX = "".join(
    f"{i}:\n" + "".join(f"{u},{r},2005-09-06\n" for u, _, r in part.values) for i, part in FRAME.groupby("item")
)
AMAZON = {
    "reviewerName": "A",
    "vote": "3",
    "reviewTime": "09 13, 2009",
    "unixReviewTime": 1252800000,
    "style": {"a": [1]},
}
FORMS = {
    "Yelp": lines(records("user_id", "business_id", "stars", useful=0, text='a\n"b"', date="2018-07-07 22:09:11")),
    "Amazon, packed": gzip.compress(lines(records("reviewerID", "asin", "overall", **AMAZON)).encode()),
    "Goodreads": lines(
        records("user_id", "book_id", "rating", date_added="Fri Aug 25 13:55:02 -0700 2017", read_at="")
    ),
    "an indented array in UTF-16": json.dumps(records("user", "item", "rating"), indent=2).encode("utf-16"),
    "an array of rows": json.dumps(ROWS),
    "a line for each row": lines(ROWS),
    "a workbook": workbook(
        notes=[["Read me"]], data=[["Survey"], [], *([None, *row] for row in [FRAME.columns, *ROWS])]
    ),
    "Netflix": NETFLIX,
    "Netflix on Windows": "\r\n" + NETFLIX.replace("\n", "\r\n"),
    **{f"Matrix Market of {dtype}": matrix_market(dtype) for dtype in ("int64", "uint32", "float32")},
    "an index under no name": FRAME.set_axis([0, 1, 2], axis=1).to_csv(),
    "letters for names": FRAME.set_axis(["X", "Y", "Z"], axis=1).to_csv(index=False),
    "numbered ratings": FRAME.rename_axis("rating_id").to_csv(),
    "made-up names": FRAME.set_axis(["_c0", "_c1", "_c2"], axis=1).to_csv(index=False),
    "a foreign header": FRAME.set_axis(["usuario", "pelicula", "calificacion"], axis=1).to_csv(index=False),
    "a label beside ids": FRAME.assign(session_id=7, shop="x").rename(columns={"rating": "label"}).to_csv(index=False),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_ratings(file, form):
    assert rows(read_ratings(file(FORMS[form]))) == ROWS
    assert sorted(zip(*(map(int, ids) for ids in read_pairs(file(FORMS[form]))), strict=True)) == [r[:2] for r in ROWS]


@pytest.mark.parametrize("line", ["{} {}", "{}: {}", "{}\t{}"])
@pytest.mark.parametrize("between", [" ", ","])
def test_a_line_of_items_for_each_user(file, line, between):
    text = "".join(line.format(u, between.join(map(str, part["item"]))) + "\n" for u, part in FRAME.groupby("user"))
    assert rows(read_ratings(file(text))) == [(u, i, 1) for u, i, _ in ROWS]


def test_lists_of_one_length_need_the_option(file):
    assert rows(read_ratings(file("1 7 8\n2 8 9\n"), lists=True)) == [(1, 7, 1), (1, 8, 1), (2, 8, 1), (2, 9, 1)]


@pytest.mark.parametrize(
    "text",
    [
        PAIRS.assign(session_id=range(1000, 1000 + len(ROWS))).to_csv(index=False),
        PAIRS.assign(orderId=3, year=2020).to_csv(index=False),
        PAIRS.assign(event_time=SECONDS).to_csv(index=False),
        PAIRS.assign(when=WHEN).to_csv(index=False, header=False),
    ],
)
def test_a_spare_column_is_no_rating(file, text):
    assert rows(read_ratings(file(text))) == [(u, i, 1) for u, i, _ in ROWS]


@pytest.mark.parametrize(
    ("source", "message", "expected"),
    [
        (FRAME.to_csv(header=False), "row number, and is left out", ROWS),
        (FRAME.sample(frac=1, random_state=0).to_csv(header=False), "row number", ROWS),
        (FRAME.assign(time=SECONDS).to_csv(header=False), "row number", ROWS),
        (FRAME.set_axis(SECONDS).to_csv(header=False), "first column is taken as the time", ROWS),
        (list(FRAME.itertuples(name=None)), "row number", ROWS),
        (FRAME.set_axis([0, 1, 2], axis=1).to_csv(index=False), "taken as a header.*option header", ROWS),
        ("0,1,2\n0,2,5\n", "taken as a row.*option header", [(0, 1, 2), (0, 2, 5)]),
        (FRAME.rename(columns={"rating": "device"}).to_csv(index=False), "'device' is taken as the rating", ROWS),
        (PAIRS.assign(event="view").to_csv(index=False), "'event'.*feedback=implicit", [(u, i, 1) for u, i, _ in ROWS]),
        (PAIRS.to_csv(header=False), "row number|may be an id", None),
        (PAIRS.assign(session=range(5000, 5000 + len(ROWS))).to_csv(index=False, header=False), "may be an id", None),
    ],
)
def test_a_doubtful_guess_is_warned_of(file, source, message, expected):
    with pytest.warns(UserWarning, match=message):
        ratings = read_ratings(file(source) if isinstance(source, str) else source)
    assert expected is None or rows(ratings) == expected


@pytest.mark.parametrize("mark", [-1, 0, 99])
@pytest.mark.parametrize("form", ["csv", "json", "parquet", "workbook", "python"])
def test_a_mark_for_not_rated_is_warned_of_and_can_be_left_out(file, form, mark):
    frame = pd.DataFrame([*((9, i, mark) for i in range(200, 215)), *ROWS], columns=FRAME.columns)
    source = {
        "csv": lambda: file(frame.to_csv(index=False)),
        "json": lambda: file(frame.to_json(orient="records")),
        "parquet": lambda: file(frame.astype({"rating": float}).to_parquet()),
        "workbook": lambda: file(workbook(data=[list(frame), *frame.values.tolist()])),
        "python": lambda: frame,
    }[form]()
    with pytest.warns(UserWarning, match=f"15 of 48 ratings are {mark}.*missing={mark}"):
        read_ratings(source)
    ratings = read_ratings(source, missing=mark)
    assert (rows(ratings), ratings.scale) == (ROWS, (1, 5)) and "15 marked as missing" in ratings.summary


def test_faults_after_missing_rows_keep_their_lines(file):
    assert rows(read_ratings(file("1,1,NA\n1,2,\n1,3,-1.0\n2,1,4\n"), missing=["NA", "", "-1"])) == [(2, 1, 4)]
    assert rows(read_ratings(([1, 2], [1, 1], [np.nan, 4]), missing=np.nan)) == [(2, 1, 4)]
    with pytest.raises(InputError, match="line 3: the rating 'four'"):
        read_ratings(file("1,1,-1\n1,2,3\n2,1,four\n"), missing=-1)


def test_parts_are_matched_by_name(file, tmp_path):
    orders = (["user", "item", "rating"], ["rating", "user", "item"], ["item", "rating", "user"])
    parts = [file(FRAME[k::3][order].to_csv(index=False), f"csv/part-{k}-c000.csv") for k, order in enumerate(orders)]
    file("", "csv/_SUCCESS"), file("x", "csv/.part-0.crc"), file("", "csv/part-3-c000.csv")
    as_parquet = file(FRAME[2::3].astype({"user": str, "item": float}).to_parquet(), "other.parquet")
    for key in ("user", "rating"):
        FRAME.to_parquet(tmp_path / key, partition_cols=[key])
    folders = (tmp_path / name for name in ("csv", "user", "rating"))
    for source in (*folders, parts, [*parts[:2], as_parquet], str(tmp_path / "csv/part-*"), tmp_path / "user/*/*"):
        assert rows(read_ratings(source)) == ROWS
    file("user,item,rating\n1,1,5\n1,2,bad\n", "csv/part-4-c000.csv")
    with pytest.raises(InputError, match=r"part-4-c000\.csv, line 3: the rating 'bad'"):
        read_ratings(tmp_path / "csv")
    file("user,item,stars\n1,1,5\n", "csv/part-4-c000.csv")
    with pytest.raises(InputError, match=r"part-4-c000\.csv 'rating'"):
        read_ratings(tmp_path / "csv")
    assert main(["train", *map(str, parts), "--out", str(tmp_path / "run"), "model=biases", "data.split=none"]) == 0
    assert len(kmtorch.load(tmp_path / "run").rated.columns) == len(ROWS)


def test_a_folder_of_unlike_files_is_not_joined(file, tmp_path):
    file("1,1,5\n", "set/train.csv"), file("1,2,5\n", "set/test.csv")
    with pytest.raises(InputError, match=r"holds test\.csv, train\.csv"):
        read_ratings(tmp_path / "set")
    with pytest.raises(InputError, match="no file matches"):
        read_ratings(tmp_path / "set/*.json")


def dated(cells, name="review_date", **options):
    return read_ratings(FRAME.assign(**{name: cells}), **options).timestamps


@pytest.mark.parametrize(
    ("form", "unit"),
    [
        *((form, 86_400) for form in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%Y/%m/%d", "%Y%m%d", "%m %d, %Y")),
        *((form, 86_400) for form in ("%d %b %Y", "%B %d, %Y", "%d-%b-%y", "%A, %d %B %Y")),
        *((form, 60) for form in ("%m/%d/%Y %I:%M %p", "%d.%m.%Y %H:%M", "%b %d, %Y at %I:%M%p")),
        *((form, 1) for form in ("%Y-%m-%d %H:%M:%S UTC", "%Y-%m-%dT%H:%M:%S.000Z", "%Y%m%d%H%M%S")),
    ],
)
def test_dates_become_seconds(form, unit):
    assert dated([when.strftime(form) for when in WHEN]).tolist() == [unit * (each // unit) for each in SECONDS]


@pytest.mark.parametrize(
    ("form", "hours"),
    [
        ("%a %b %d %H:%M:%S -0700 %Y", -7),
        ("%d/%m/%Y %H:%M:%S +05:30", 5.5),
        ("%Y-%m-%d %H:%M:%S CET", 1),
        ("%Y/%m/%d %H:%M:%S GMT+2", 2),
    ],
)
def test_zones_are_applied(form, hours):
    assert dated([(when + timedelta(hours=hours)).strftime(form) for when in WHEN]).tolist() == SECONDS


def test_numbers_and_typed_times_become_seconds(file):
    for cells in (WHEN, *(np.array(SECONDS, np.int64) * unit for unit in (1, 10**3, 10**6, 10**9))):
        assert dated(cells, "timestamp").tolist() == pytest.approx(SECONDS, abs=1e-3)
    assert dated(np.array(SECONDS) / 86_400 + 25_569, "Event time").tolist() == pytest.approx(SECONDS, abs=1e-2)
    sheet = [[*FRAME, "Date"], *([*row, when.replace(tzinfo=None)] for row, when in zip(ROWS, WHEN, strict=True))]
    assert read_ratings(file(workbook(data=sheet))).timestamps.tolist() == pytest.approx(SECONDS, abs=1e-2)


@given(
    st.lists(st.dates(datetime(1970, 1, 1).date(), datetime(2060, 1, 1).date()), min_size=1, max_size=6), st.booleans()
)
def test_the_option_settles_any_order_of_day_and_month(days, day_first):
    cells = [day.strftime("%d/%m/%Y" if day_first else "%m/%d/%Y") for day in days]
    log = read_ratings({"user": range(len(days)), "item": [0] * len(days), "date": cells}, day_first=day_first)
    assert log.timestamps.tolist() == [datetime(*day.timetuple()[:3], tzinfo=UTC).timestamp() for day in days]


def test_a_short_year_in_front_is_not_taken_for_the_day():
    with pytest.warns(UserWarning, match="'24-03-01' may have the year first"):
        assert dated([f"24-03-{1 + k % 28:02}" for k in range(len(ROWS))]) is None


@pytest.mark.parametrize(
    ("odd", "message"),
    [
        (["01/02/2024"], "no row settles it.*day_first"),
        (["13/02/2024", "02/13/2024"], "row 1: .* has the month first"),
        (["31/02/2024"], "row 0: the time '31/02/2024'"),
        (["May 2024"], "not a date"),
        (["2024-01-01 10:00 XYZ"], "not a date"),
        (["2024-01-01", ""], "row 1: the time is missing"),
    ],
)
def test_times_that_are_unclear_are_left_out_with_a_warning(odd, message):
    with pytest.warns(UserWarning, match=message):
        assert dated([*odd, *["03/03/2024"] * (len(ROWS) - len(odd))]) is None


def test_a_temporal_split_tells_its_cut_off(file, tmp_path, capsys):
    frame = FRAME.assign(date=WHEN)
    cut_off = WHEN[-3].strftime("from %Y-%m-%d %H:%M:%S UTC on")
    assert cut_off in split(frame, "temporal")[1].summary
    words = ["train", str(file(frame.to_csv())), "--out", str(tmp_path / "run"), "model=biases", "data.split=temporal"]
    assert main(words) == 0 and cut_off in capsys.readouterr().err


def test_sources_in_python():
    sparse = torch.zeros(7, 109).index_put_(tuple(torch.tensor(PAIRS.values).T), torch.tensor(FRAME.rating).float())
    polars = pl.DataFrame(
        {"rating": FRAME.rating.tolist(), "item": [*map(str, FRAME["item"])], "user": FRAME.user.tolist()}
    )
    for source in (polars, polars.lazy(), sparse.to_sparse(), FRAME.itertuples(), FRAME.to_dict("records")):
        assert rows(read_ratings(source)) == ROWS
    with pytest.raises(InputError, match="fit takes one table"):
        kmtorch.fit(PAIRS.values, FRAME.rating.values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lines(records("user", "item", "rating"))[:-9], "line 33: the record is not valid JSON"),
        (json.dumps(records("user", "item", "rating"))[:-1], "never closed"),
        ('{"user": 1, "item": 1, "rating": 5}\n\n{"user": 1, "item": 2}\n', "line 3: the rating is missing"),
        ('// Exported today\n{"user": 1, "item": 1}\n', "line 1: the record is not valid JSON"),
        ("1,1,5\n1,2,n/a\n", "set the option missing to 'n/a'"),
        (FRAME.to_json(), "orient='records'"),
        pytest.param('{"user": ' + "[" * 10**5, "nesting that is too deep", id="deep"),
        pytest.param('{"user": "' + "x" * 5 * 10**6 + '"}', "longer than the limit", id="long"),
        (NETFLIX + "109:\n1,x,2005-01-01\n", "line 43: the rating 'x'"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 2\n1 1 5\n", "promises 2 entries on line 2"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n3 1 5\n", "line 3: the entry is outside"),
        ("%%MatrixMarket matrix coordinate real symmetric\n2 2 1\n2 1 5\n", "need a real, general"),
        (workbook(a=[list(FRAME), ROWS[0]], b=[list(FRAME), ROWS[1]]), "has the sheets a, b.*member"),
        (workbook(data=[["Title"], list(FRAME), ROWS[0], [1, 2, "five"]]), "sheet data, line 4: the rating 'five'"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "Save the sheet as .xlsx or CSV"),
        ("user,item,age,size\n1,1,30,5\n", "could be 'age' or 'size', or absent"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else None,
)
def test_faults_are_named(file, content, message):
    with pytest.raises(InputError, match=f"data.*{message}"):
        read_ratings(file(content))


def test_the_limits_on_unpacking_hold_for_json_and_workbooks(file, monkeypatch):
    monkeypatch.setattr(sources, "_EXPANSION_FLOOR", 1000)
    padded = io.BytesIO(FORMS["a workbook"])
    with zipfile.ZipFile(padded, "a", zipfile.ZIP_BZIP2) as archive:
        archive.writestr("xl/padding.xml", bytes(10**7))
    for content in (gzip.compress(b'{"user": 1, "item": 1}' + b" " * 10**7), padded.getvalue()):
        with pytest.raises(InputError, match="unpacks to more than"):
            read_ratings(file(content))


def test_review_text_is_not_held_in_memory(file):
    path = file(lines({"user": k // 9, "item": k % 9, "stars": 1 + k % 5, "text": "x" * 10**4} for k in range(4000)))
    tracemalloc.start()
    ratings = read_ratings(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(ratings) == 4000 and peak < path.stat().st_size / 4


def test_an_item_file_with_no_titles_is_refused(file):
    with pytest.raises(InputError, match="no column of titles"):
        read_titles(file("1,1995\n2,1996\n"))


@pytest.fixture(scope="module")
def model():
    return kmtorch.fit(FRAME, dim=2, epochs=2)


def test_ids_that_are_not_the_models_are_warned_of(model):
    floats = [f"{user}.0" for user in FRAME.user]
    assert model.predict(floats, FRAME["item"]).tolist() == model.predict(FRAME.user, FRAME["item"]).tolist()
    for call, message in [
        (lambda: model.recommend("002"), "has '2' where '002'.*spelling"),
        (lambda: model.predict(FRAME["item"], FRAME.user), "swapped"),
        (lambda: model.recommend(model.item_ids), "swapped"),
        (lambda: kmtorch.evaluate(model, (FRAME["item"], FRAME.user, FRAME.rating)), "swapped"),
        (lambda: model.predict(1, list("abcde")), "100% of the item ids are unknown.*'a'.*'101'"),
    ]:
        with pytest.warns(UserWarning, match=message):
            call()
    assert len(model.predict([1, 2, "newcomer"], [101, "new", 102])) == 3 and not model.recommend("newcomer")[0].known


def test_recommendations_convert_to_a_table(model):
    lists = model.recommend([1, 2], 2)
    expected = [[best.user, k + 1, best.items[k], best.ratings[k]] for best in lists for k in range(2)]
    assert lists.to_pandas().values.tolist() == expected and model.recommend([]).to_arrow().num_rows == 0


@pytest.mark.parametrize("mark", ["-1", "NA", "?"])
def test_ids_with_only_missing_ratings_are_left_out(file, mark):
    ratings = read_ratings(file(f"user,item,rating\na,x,4\nb,y,{mark}\nc,x,3\n"), missing=mark)
    assert (ratings.user_ids, ratings.item_ids, ratings.values.tolist()) == (["a", "c"], ["x"], [4, 3])


def test_a_title_that_is_a_number_makes_no_header(file):
    assert len(read_ratings(file("ann,Heat\nbo,Alien\ncy,1917\ndi,Up\n"))) == 4


@pytest.mark.parametrize(
    ("first", "second", "fault"),
    [
        ("5,1,4\n5,2,3\n", "0,1,2\n5,3,4\n", "seems to have the header"),
        ("5,1,4\n5,2,3\n", "item,user,rating\n7,5,4\n", "seems to have the header"),
        ("5,1,4\n5,2,3\n", "cy\n5,3,4\n5,4,1\n", "no row of"),
        ("user,item\na,x\n", "user,item,rating\nb,y,4\n", "has user, item, rating"),
    ],
)
def test_a_later_part_loses_nothing_in_silence(file, first, second, fault):
    with pytest.raises(InputError, match=f"part-1.csv.*{fault}"):
        read_ratings([file(first, "part-0.csv"), file(second, "part-1.csv")])


def test_folders_above_the_source_are_no_partitions(file):
    path = file("user,item\na,x\nb,y\n", "min_count=5/log.csv")
    for source in (path, path.parent, path.parent / "*.csv"):
        assert read_ratings(source, feedback="implicit").values.tolist() == [1, 1]


@pytest.mark.parametrize(
    ("times", "fault"),
    [
        (["1700000000", "1700000000000"], "different units"),
        (["24-Jan-31", "24-Feb-05"], "year first"),
        (["1700000000", ""], "line 3: the time is missing"),
    ],
)
def test_doubtful_times_are_not_kept(file, times, fault):
    with pytest.warns(UserWarning, match=fault):
        ratings = read_ratings(file("user,item,rating,date\na,x,4,{}\nb,x,3,{}\n".format(*times)))
    assert ratings.timestamps is None


def test_a_date_packed_with_its_minutes(file):
    ratings = read_ratings(file("user,item,rating,date\na,x,4,202401311200\nb,x,3,202401311230\n"))
    assert ratings.timestamps[0] == datetime(2024, 1, 31, 12, tzinfo=UTC).timestamp()
