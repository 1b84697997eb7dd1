import bz2
import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

from kmtorch import InputError, read_ratings
from kmtorch.io import sources
from kmtorch.ratings.catalogue.titles import read_titles
from kmtorch.ratings.formats.delimited import Delimited
from kmtorch.ratings.reading import read_pairs

ROWS = [("Zoé", "007", 4.5), ("Zoé", "7", 3.0), ("Jörg", "NA", 0.5), ("Jörg", "1e3", 5.0), ("ana", "034545104X", 2.0)]


def text(line="{u},{i},{r}\n", header="user,item,rating\n"):
    return header + "".join(line.format(u=u, i=i, r=r, c=str(r).replace(".", ",")) for u, i, r in ROWS)


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            archive.writestr("set/" + name.replace("_", "."), content)
    return buffer.getvalue()


def rows(ratings):
    return list(zip(*ratings.pairs(), ratings.values.tolist(), strict=True))


@pytest.fixture
def file(tmp_path):
    def write(content):
        (tmp_path / "r.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "r.csv"

    return write


FORMS = {
    "clean": text(),
    "no header": text(header=""),
    "tabs": text("{u}\t{i}\t{r}\t881250949\n", ""),
    "colons": text("{u}::{i}::{r}::881250949\n", ""),
    "aligned": text("  {u:8} {i:12} {r}\n", "user     item   rating\n"),
    "pipes": text("{u}|{i}|{r}\n", ""),
    "padded quotes": text('"{u}" , "{i}" , {r} \n', ""),
    "decimal comma": text("{u};{i};{c}\r\n", "sep=;\r\nUser-ID;ISBN;Book-Rating\r\n"),
    "quoted decimal comma": text('{u},{i},"{c}"\n'),
    "reordered": text("{r},x,{i},{u}\n", "Rating,movie,movieId,userId\n"),
    "index column": text("0,{u},{i},{r}\n", ",user,item,rating\n"),
    "title": "Ratings, May 2020\n\n" + text() + "\n,,\n",
    "title without header": "My export\n" + text(header=""),
    "trailing commas": text("{u},{i},{r},,\n"),
    "old Mac": text().replace("\n", "\r"),
    "reviews": text('{u},{i},{r},"good,\nreally"\n', "user,item,rating,review\n"),
    "bom": text().encode("utf-8-sig"),
    "utf-16": text().encode("utf-16"),
    "utf-16 unmarked": text().encode("utf-16-be"),
    "latin-1": text().encode("latin-1"),
    "gzip": gzip.compress(text().encode()),
    "bzip2": bz2.compress(text().encode()),
    "zip": zipped(ratings_csv=text(), movies_csv="movieId,title\n"),
    "parquet": pd.DataFrame(ROWS, columns=["user", "item", "rating"])[["rating", "user", "item"]].to_parquet(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_ratings(file, form):
    assert rows(read_ratings(file(FORMS[form]))) == ROWS
    assert read_pairs(file(FORMS[form])) == ([row[0] for row in ROWS], [row[1] for row in ROWS])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("user,item,rating\n", "no rows"),
        ("user,item,rating\n\n1,1,5\n1,2,four\n", "line 4: the rating 'four'"),
        ("1,1,four\n1,2,4\n2,2,3\n", "line 1: the rating 'four'"),
        ("a,x,four\nb,y,4\nc,z,3\n", "line 1: .*'four'.* either a header or"),
        ("1,1,5\n1,2,inf\n", "line 2: the rating 'inf'"),
        ("1,1,5\n1,2,1e999\n", "line 2: the rating '1e999'"),
        ("1,1,5\n1,2,\n2,1,4\n", "line 2: the rating is missing"),
        ("1,1,5\n,2,3\n", "line 2: the user id is missing"),
        ("1,1,5\n1,2\n2,1,4\n", "line 2: expected 3 fields but found 2: '1,2'"),
        ("1,2\n1,1,5\n2,1,4\n", "line 1: expected 3 fields"),
        ("user,item,rating\n1,1,4\n1,2,3,5\n", "line 3: expected 3 fields but found 4"),
        ('user,item,rating,note\n1,1,4,"oh\n1,2,3,x\n2,2,3,y\n', "line 2: a quote is never closed"),
        ("1;1;1,250\n1;2;3\n", "line 1: the rating '1,250' could hold a decimal mark"),
        ("a,b,c,d\n1,2,3,4\n", "cannot tell the user"),
        ("1,2,3,4,5,6\n1,2,3,4,5,6\n", "option wide"),
        ("Zoé,1,5\n".encode() + "Zoé,2,4\n".encode("latin-1"), "line 2: the byte"),
        ("Любовь,1,5\n".encode("cp1251"), "option encoding"),
        (b"1,1,5\n1,\0,4\n", "line 2: a zero byte"),
        (gzip.compress(b"1,1,5\n" * 99)[:-9], "damaged"),
        (zipped(a_csv="", b_csv=""), "set/a.csv, set/b.csv"),
        (b"PAR1\0\0broken", "damaged Parquet"),
        pytest.param("1,1," + "5" * 2**20, "longer than the limit", id="long line"),
    ],
)
def test_faults_are_named_with_their_place(file, content, message):
    with pytest.raises(InputError, match=rf"r\.csv.*{message}"):
        read_ratings(file(content))


def test_an_archive_bomb_is_refused(file, monkeypatch):
    monkeypatch.setattr(sources, "_EXPANSION_FLOOR", 1000)
    with pytest.raises(InputError, match="unpacks to more than"):
        read_ratings(file(gzip.compress(b"1,1,5\n" * 10**6)))


def test_options_settle_what_is_ambiguous(file):
    assert rows(read_ratings(file("a,b,c,d\n1,2,3,4\n"), columns=["d", "a", 1])) == [("4", "1", 2)]
    assert rows(read_ratings(file("1;1;1,250\n"), decimal=",")) == [("1", "1", 1.25)]
    assert rows(read_ratings(file("1;1;1,250\n"), decimal=".")) == [("1", "1", 1250)]
    assert rows(read_ratings(file("Любовь,1,5\n".encode("cp1251")), encoding="cp1251")) == [("Любовь", "1", 5)]
    assert rows(read_ratings(file("a:b::c::5\n"))) == [("a:b", "c", 5)]
    with pytest.raises(InputError, match=r"line 4: the rating 0\.5 is outside"):
        read_ratings(file(text()), scale=(1, 5))


@pytest.mark.parametrize(("rule", "kept"), [("last", 2), ("first", 5), ("mean", 3.5)])
def test_duplicates(file, rule, kept):
    path = file("1,1,5\n1,2,4\n1,1,2\n")
    ratings = read_ratings(path, duplicates=rule)
    assert sorted(rows(ratings)) == [("1", "1", kept), ("1", "2", 4)]
    assert ratings.duplicates == 1
    assert f"1 duplicate merged, keeping the {rule}" in ratings.summary
    with pytest.raises(InputError, match=r"line 3: user '1' already rated item '1' .*line 1"):
        read_ratings(path, duplicates="error")


def test_python_sources():
    users, items, values = [3, 3, 10], [0, 2, 2], [4.0, 0.0, 1.0]
    frame = pd.DataFrame({"score": values, "item_id": pd.Categorical(items, [0, 1, 2]), "user": np.array(users, float)})
    table = np.array([users, items, values]).T
    sparse = scipy.sparse.coo_array((values, (users, items)))
    columns = [(users, items, values), (["3", 3, 10], torch.tensor(items), values)]
    for source in (frame, frame.to_dict("list"), table, table.tolist(), sparse, sparse.tocsr(), *columns):
        ratings = read_ratings(source)
        assert rows(ratings) == [("3", "0", 4), ("3", "2", 0), ("10", "2", 1)]
        assert (ratings.user_ids, ratings.item_ids) == (["3", "10"], ["0", "2"])
    for source, message in [
        ((users, items, [1, np.nan, 2]), "row 1"),
        ((users, items, [1]), "length"),
        (5, "Give a path"),
    ]:
        with pytest.raises(InputError, match=message):
            read_ratings(source)


def test_wide_matrices(file):
    labelled = [("x", "A", 1.5), ("y", "A", 2), ("y", "B", 4)]
    numbered = [("1", "1", 1.5), ("2", "1", 2), ("2", "2", 4)]
    assert rows(read_ratings(file(",A,B\nx,1.5,\ny,2,4\n"), wide=True)) == labelled
    assert rows(read_ratings(file("A,B,user\n1.5,n/a,x\n2,4,y\n"), wide=True)) == labelled
    assert rows(read_ratings(file("1,1.5,99.0\n2,2,4\n"), wide=True, missing=99)) == numbered
    assert rows(read_ratings(pd.DataFrame({"A": [1.5, 2], "B": [np.nan, 4]}, ["x", "y"]), wide=True)) == labelled
    with pytest.raises(InputError, match="id_column"):
        read_ratings(file("101,1,2\n102,3,4\n"), wide=True)
    with pytest.raises(InputError, match="summary row"):
        read_ratings(file(",A,B\nx,1,2\nTotal,1,2\n"), wide=True)


def test_timestamps(file):
    assert read_ratings(file("1,1,5,20\n1,2,4,10\n")).timestamps.tolist() == [20, 10]
    assert np.diff(read_ratings(file("1,1,5,2020-01-01\n1,2,4,2020-01-01 00:00:01\n")).timestamps) > 0
    with pytest.warns(UserWarning, match="day_first"):
        assert "timestamps not understood" in read_ratings(file("1,1,5,01/02/2024\n")).summary


@given(st.lists(st.text('ab1 ,"\n\r', max_size=8), max_size=5))
def test_the_fast_and_the_careful_splitter_agree(lines):
    content = Delimited("".join(f"u,i,{line}\n" for line in ["1", *lines]).encode(), "file")
    fast = content._with_arrow(1, 3, [0, 1, 2], 3)
    if fast is not None:
        careful = content._line_by_line(1, (3, 3), [0, 1, 2])
        assert [[cell.strip() for cell in c.to_pylist()] for c in fast] == [c.to_pylist() for c in careful]


def test_saved_ratings_read_back(tmp_path):
    original = read_ratings([*ROWS, ('=a,"b"', "x;y", 1 / 3)])
    original.save(tmp_path / "saved.csv")
    assert read_ratings(tmp_path / "saved.csv").fingerprint() == original.fingerprint()


@pytest.mark.parametrize(
    "content",
    [
        'movieId,title,genres\n01,"""Cats"", Les (1998)",A|B\n2,Cité,C\n',
        '01::"Cats", Les (1998)::A|B\n2::Cité::C\n',
        '01|"Cats", Les (1998)||0|1\n2|Cité||1|0\n'.encode("latin-1"),
        'item_id:token\tyear:token\tmovie_title:token_seq\n01\t1998\t"""Cats"", Les (1998)"\n2\t1999\tCité\n',
        'movieId,year,label\n01,1998,"""Cats"", Les (1998)"\n2,1999,Cité\n',
        '01,1998,"""Cats""", Les (1998)\n2,1999,Cité\n',
        '1998;"""Cats"", Les (1998)";01\n1999;Cité;2\n',
        '01;Comedy;"""Cats"", Les (1998)"\n2;Comedy;Cité\n',
        'Films\nname;id\n"""Cats"", Les (1998)";01\nCité;2\n',
    ],
)
def test_titles(file, content):
    assert read_titles(file(content)) == {"01": '"Cats", Les (1998)', "2": "Cité"}


def test_real_files(data_folder):
    jester = read_ratings(data_folder / "jester/jester-first-3000.csv", wide=True, missing=99)
    assert (len(jester), jester.n_users, jester.n_items) == (213_037, 3000, 100)
    tweets = read_ratings(data_folder / "movietweetings-100k")
    assert (len(tweets), tweets.scale) == (100_000, (0, 10))
    assert set(tweets.item_ids) <= set(read_titles(data_folder / "movietweetings-100k"))
    counts = {name: len(read_titles(data_folder / name)) for name in ("ml-100k", "ml-1m", "ml-latest-small")}
    assert counts == {"ml-100k": 1682, "ml-1m": 3883, "ml-latest-small": 9742}
