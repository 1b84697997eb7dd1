"""Tables of features, in the forms in which people have them."""

import json

import numpy as np
import pandas as pd
import pytest

from kmtorch import InputError
from kmtorch.ratings import read_features

TABLE = pd.DataFrame(
    {
        "item": ["a", "b", "c", "d"],
        "genres": ["Drama|War", "Drama", None, "War|Sci-Fi"],
        "brand": ["Acme", "Acme", "Bolt", "Bolt"],
        "price": [1.5, 2.5, 4.0, np.nan],
        "organic": [True, False, True, False],
        "title": ["Red mug", "Red bowl, large", "Blue mug", "Spoon"],
    }
)
KINDS = {"genres": "list", "brand": "category", "price": "number", "organic": "flag", "title": "text"}


def labelled(features):
    return {name: set(features.labels_of(row)) for row, name in enumerate(features.ids)}


def test_each_column_is_understood_and_said():
    features = read_features(TABLE)
    assert {column.name: column.kind for column in features.columns} == KINDS
    assert labelled(features)["a"] == {"Drama", "War", "brand Acme", "price about 1.5", "organic", '"red"', '"mug"'}
    assert (
        "genres: a list of tags (3); brand: categories (2); price: a number; title: text (6 words)" in features.summary
    )


@pytest.mark.parametrize(
    "save",
    [
        lambda path: TABLE.to_csv(path, index=False),
        lambda path: TABLE.to_csv(path),
        lambda path: TABLE.to_csv(path, index=False, sep=";", decimal=",", encoding="utf-16"),
        lambda path: path.write_text("Our catalogue\n\n" + TABLE[TABLE.columns[::-1]].to_csv(index=False, sep="\t")),
        lambda path: TABLE.to_parquet(path),
        lambda path: TABLE.to_excel(path, index=False, engine="openpyxl"),
        lambda path: TABLE.to_json(path, orient="records", lines=True),
        lambda path: TABLE.set_index("item").to_json(path, orient="index"),
    ],
)
def test_every_form_of_file_gives_the_same(tmp_path, save):
    save(tmp_path / "items.xlsx")
    assert labelled(read_features(tmp_path / "items.xlsx")) == labelled(read_features(TABLE))


def test_every_form_of_list_gives_the_same(tmp_path):
    tags = {"1": ["x", "y"], "2": ["y"], "3": ["x", "z"]}
    (tmp_path / "tags.json").write_text(json.dumps(tags))
    sources = [tags, tmp_path / "tags.json", pd.Series(tags, name="tags")]
    sources += [{"id": [1, 2, 3], "tags": [*map(join, tags.values())]} for join in (str, ", ".join, ";".join, list)]
    sources.append(pd.DataFrame([(item, tag) for item in tags for tag in tags[item]], columns=["item", "tags"]))
    for source in sources:
        assert labelled(read_features(source)) == {item: set(each) for item, each in tags.items()}


def test_a_number_lies_between_two_knots():
    features = read_features({"item": list(range(101)), "size": list(range(101))})
    knots = np.array(features.columns[0].knots)
    places = [float(label.split()[-1]) for _, label in features.names]
    assert features.rows.to_dense(len(places)).numpy() @ places == pytest.approx(
        np.arange(101).clip(*knots[[0, -1]]), 1e-4
    )


def test_codes_links_and_stated_kinds():
    table = {"sku": range(30), "category_id": [7, 8] * 15, "url": [f"https://x/{k}" for k in range(30)], "n": range(30)}
    assert [column.kind for column in read_features(table).columns] == ["category", "ignored", "number"]
    assert read_features(table, kinds={"n": "category"}).columns[-1].kind == "category"


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ({"item": ["a"]}, {}, "at least one other column"),
        ({"item": ["a", None], "x": [1, 2]}, {}, "row 2 of the table: the item id is missing"),
        (TABLE, {"kinds": {"brand": "number"}}, "column 'brand': the value 'Acme' is not a finite number"),
        (TABLE, {"kinds": {"colour": "text"}}, "colour"),
        (TABLE, {"id_column": "code"}, "no column 'code'"),
        (np.eye(3), {}, "must be a file, a DataFrame"),
    ],
)
def test_faults_are_named(source, options, message):
    with pytest.raises(InputError, match=message):
        read_features(source, **options)


@pytest.mark.parametrize("file", ["ml-1m/movies.dat", "ml-100k/u.item", "ml-latest-small/movies.csv"])
def test_movielens_as_it_is(data_folder, file):
    features = read_features(data_folder / file)
    assert {"Animation", "Comedy", '"toy"'} <= set(features.labels_of(0)) and "year: a number" in features.summary


def test_a_table_of_orders_gives_only_what_stays_with_the_item():
    orders = {"invoice": range(40), "sku": ["a", "b"] * 20, "description": ["Red mug", "Bowl"] * 20}
    orders |= {"customer": [k // 4 for k in range(40)], "quantity": [k % 7 for k in range(40)]}
    assert labelled(read_features(orders)) == {"a": {'"red"', '"mug"'}, "b": {'"bowl"'}}


def test_spellings_of_one_label_and_a_row_of_totals(tmp_path):
    (tmp_path / "items.csv").write_text("item,brand\na,Café\nb,CAFE\u0301\nTotal,2\n", encoding="utf-8")
    with pytest.warns(UserWarning, match="the last row is a total"):
        features = read_features(tmp_path / "items.csv")
    features = features.extended({"item": ["c"], "BRAND": ["café"]}, "item")
    assert labelled(features) == {item: {"brand Café"} for item in "abc"}


@pytest.mark.parametrize("form", ["frame", "dict", "file"])
def test_a_named_id_column_is_found_and_found_again_in_a_later_table(form, tmp_path):
    def shaped(frame):
        frame.to_csv(tmp_path / "items.csv", index=False)
        return {"frame": frame, "dict": frame.to_dict("list"), "file": tmp_path / "items.csv"}[form]

    table = pd.DataFrame({"colour": ["red", "blue", "red"], "size": ["S", "M", "M"], "ref": ["a", "b", "c"]})
    features = read_features(shaped(table[1:]), id_column="ref")
    assert labelled(features) == {"b": {"colour blue", "size M"}, "c": {"colour red", "size M"}}
    if form != "dict":  # Without a name for its ids, a dict is one of each id's tags.
        assert labelled(features.extended(shaped(table[:1]), "item"))["a"] == {"colour red", "size S"}


def test_a_frame_with_two_columns_of_one_name_is_refused():
    with pytest.raises(InputError, match="several columns named 'brand'"):
        read_features(pd.concat([TABLE, TABLE.brand], axis=1))
