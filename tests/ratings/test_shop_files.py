"""A shop's exports: counts, prices, guests, returns, kinds of event, baskets and nested records."""

import json
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as parquet
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import kmtorch
from kmtorch import InputError, read_ratings
from kmtorch.io.files import inert, unguarded
from kmtorch.ratings import read_titles, rolling_folds, split

RNG = np.random.default_rng(0)
ORDERS = pd.DataFrame(
    {"user_id": RNG.integers(1, 30, 600), "item_id": RNG.integers(101, 125, 600), "quantity": RNG.geometric(0.6, 600)}
)
TOTALS = {(str(u), str(i)): n for (u, i), n in ORDERS.groupby(["user_id", "item_id"]).quantity.sum().items()}
ROWS = {(str(u), str(i)): n for (u, i), n in ORDERS.groupby(["user_id", "item_id"]).size().items()}
PRODUCTS = ["tea", "green tea", "jam", "ice cream", "milk", "oats"]
BASKETS = [RNG.choice(PRODUCTS, RNG.integers(1, 5), replace=False).tolist() for _ in range(40)]
IN_BASKETS = {(str(k), item): 1 for k, basket in enumerate(BASKETS, 1) for item in basket}


def counts(ratings):
    return dict(zip(zip(*ratings.pairs(), strict=True), ratings.values.tolist(), strict=True))


def quietly(*arguments, **options):
    with warnings.catch_warnings(action="error"):
        return read_ratings(*arguments, **options)


@pytest.fixture
def saved(tmp_path):
    def save(content, name="log.csv"):
        (tmp_path / name).write_text(content if isinstance(content, str) else content.to_csv(index=False))
        return tmp_path / name

    return save


@pytest.mark.parametrize("name", ["quantity", "Qty", "clicks", "play_count", "Units Sold", "Menge", "total_quantity"])
def test_a_named_count_makes_a_log_whose_repeats_add_up(saved, name):
    log = quietly(saved(ORDERS.rename(columns={"quantity": name})))
    assert log.feedback == "implicit" and counts(log) == TOTALS and f"count={name}" in log.summary
    assert quietly(ORDERS, feedback="explicit").feedback == "explicit"


def test_counts_without_a_name_are_noticed_and_stars_are_not():
    matrix = scipy.sparse.csr_matrix((np.ones(len(ORDERS)), (ORDERS.user_id, ORDERS.item_id)))
    for source in (matrix, ORDERS.rename(columns={"quantity": "value"}), ORDERS.to_numpy()):
        with pytest.warns(UserWarning, match="look like counts.*feedback=implicit"):
            read_ratings(source)
    stars = ORDERS.drop_duplicates(["user_id", "item_id"]).to_numpy().copy()
    for chances in ([0.1, 0.1, 0.2, 0.3, 0.3], [0.2] * 5, [0.4, 0.1, 0.1, 0.1, 0.3]):
        stars[:, 2] = np.random.default_rng(0).choice(5, len(stars), p=chances) + 1
        assert quietly(stars).feedback == "explicit"


def test_a_negative_value_does_not_hide_a_heavy_tail():
    with pytest.warns(UserWarning, match="look like counts"):
        read_ratings([(k, k % 7, value) for k, value in enumerate([2, 1, 3, 900, -3, 2] * 2)], columns=[0, 1, 2])


@pytest.mark.parametrize("name", ["price", "UnitPrice", "purchase_amount", "Total", "order value", "revenue (EUR)"])
@pytest.mark.parametrize("feedback", [None, "implicit"])
def test_a_price_is_no_count(name, feedback):
    priced = ORDERS.assign(**{name: ORDERS.item_id * 0.37})
    assert counts(quietly(priced.drop(columns="quantity"), feedback=feedback)) == ROWS
    assert counts(quietly(priced, feedback=feedback)) == TOTALS


def test_a_rate_beside_a_quantity_and_a_price_without_a_name():
    assert counts(quietly(ORDERS.assign(Rate=ORDERS.item_id * 0.37))) == TOTALS
    with pytest.warns(UserWarning, match="as a price has"):
        read_ratings((ORDERS.user_id, ORDERS.item_id, ORDERS.item_id * 0.37), feedback="implicit")


def test_ids_in_an_index():
    grouped = ORDERS.groupby(["user_id", "item_id"])
    for source in (grouped.quantity.sum(), grouped.sum(), ORDERS.set_index("user_id")):
        assert counts(quietly(source)) == TOTALS
    assert counts(quietly(grouped.size().rename_axis([None, None]), feedback="implicit")) == ROWS
    with pytest.warns(UserWarning, match="of several counts, 'orders' is taken"):
        assert counts(read_ratings(grouped.agg(orders=("quantity", "size"), units=("quantity", "sum")))) == ROWS
    with pytest.raises(InputError, match="cannot tell the user and item"):
        read_ratings(pd.DataFrame({"orders": [1, 2], "units": [3, 4]}))


@pytest.mark.parametrize("join", ["|".join, ";".join, ", ".join, str, json.dumps])
def test_several_items_in_a_cell(saved, join):
    path = saved(pd.DataFrame({"customer": range(1, 41), "products": map(join, BASKETS)}))
    with pytest.warns(UserWarning, match="set the option item_separator to '(.)'") as caught:
        read_ratings(path)
    separator = str(caught[0].message).split("item_separator to '")[1][0]
    assert counts(quietly(path, item_separator=separator)) == IN_BASKETS
    assert quietly(path, item_separator="").n_items > len(PRODUCTS)


def test_lists_in_cells_are_unpacked_and_titles_are_not(saved):
    table = pd.DataFrame({"user": range(1, 41), "items": BASKETS, "time": range(40)})
    assert counts(quietly(table)) == IN_BASKETS
    packed = quietly(saved("user,items,qty\nann,10|11,2|3\nbo,12,4\n"), item_separator="|", columns=[0, 1, 2])
    assert counts(packed) == {("ann", "10"): 2, ("ann", "11"): 3, ("bo", "12"): 4}
    for items in (["Matrix, The", "Birds, The", "Heat"], ["a1|red", "a1|blue", "a2|red"], ["green tea", "tea cake"]):
        assert quietly([("ann", item) for item in items]).n_items == len(items)


@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_baskets_and_lists_keep_the_spaces_in_names(saved, separator):
    path = saved("".join(separator.join(basket) + "\n" for basket in BASKETS))
    assert counts(quietly(path, baskets=True)) == counts(quietly(BASKETS, baskets=True)) == IN_BASKETS
    with pytest.raises(InputError, match="set the option baskets"):
        read_ratings(path)
    lines = "".join(separator.join([str(k), *basket]) + "\n" for k, basket in enumerate(BASKETS, 1))
    assert counts(quietly(saved(lines), lists=True)) == IN_BASKETS


def test_baskets_as_a_spreadsheet_saves_them(saved):
    padded = [basket + [None] * (4 - len(basket)) for basket in BASKETS]
    assert counts(quietly(saved(pd.DataFrame(padded)), baskets=True)) == IN_BASKETS
    named = pd.DataFrame(padded, columns=[f"Item {k}" for k in range(1, 5)])
    assert counts(quietly(saved(named), baskets=True)) == IN_BASKETS


@pytest.mark.parametrize("mark", ["NULL", "\\N", "nan", "None", "guest", "(not set)", ""])
def test_guests_are_left_out_and_counted(saved, mark):
    table = pd.concat([ORDERS.astype(str), ORDERS[:200].astype(str).assign(user_id=mark)])
    with pytest.warns(UserWarning, match="200 rows (whose user is|with no user)"):
        assert counts(read_ratings(saved(table))) == TOTALS
    if mark:
        assert mark in quietly(table, guests=[]).user_ids


def test_a_guest_code_is_only_suspected_until_it_is_stated():
    table = pd.concat([ORDERS, ORDERS[:200].assign(user_id=0)])
    with pytest.warns(UserWarning, match="set guests=0"):
        assert "0" in read_ratings(table).user_ids
    assert counts(quietly(table, guests=0)) == TOTALS


def test_gaps_do_not_turn_ids_into_floats(saved):
    table = pd.concat([ORDERS, ORDERS[:5].assign(user_id=np.nan)])
    for source in (table, saved(table)):
        with pytest.warns(UserWarning, match="5 rows with no user"):
            assert counts(read_ratings(source)) == TOTALS


RETURNS = {
    "user": ["ann", "ann", "ann", "bo", "bo", "bo", "ann", "bo", "cy", "bo"],
    "item": ["tea", "jam", "oats", "tea", "jam", "oats", "tea", "jam", "tea", "milk"],
    "qty": [2, 1, 1, 1, 3, 1, -2, -1, -1, 1],
    "time": range(1, 11),
}


def test_returns_are_netted_but_never_across_a_cut_off():
    with pytest.warns(UserWarning, match="3 rows with a negative count.* 2 pairs with nothing left"):
        log = read_ratings(RETURNS)
    early = {("ann", "jam"): 1, ("ann", "oats"): 1, ("bo", "tea"): 1, ("bo", "oats"): 1}
    assert counts(log) == early | {("bo", "jam"): 2, ("bo", "milk"): 1}
    for train, test in (split(log, "temporal", 0.4), *rolling_folds(log, 1, 0.4)):
        assert counts(train) == early | {("ann", "tea"): 2, ("bo", "jam"): 3}
        assert counts(test) == {("bo", "milk"): 1}
    for model in ("sequential", "ranking"):
        options = {"model": model, "split": "temporal", "fraction": 0.4, "progress": False}
        assert len(kmtorch.train(log, refit=False, **options).model.rated.columns) == 6
        refitted = kmtorch.train(log, **options).model
        assert refitted.user_ids == ["bo", "ann"] and refitted.recommend("ann", candidates=["tea"])[0].items == ["tea"]


EVENTS = "user_id,item_id,event_type,price\nann,tea,view,9.5\nann,tea,Purchase,9.5\nbo,tea,view,9.5\nbo,,search,\nbo,jam,cart,2\nbo,jam,remove,2\n"  # noqa: E501


def test_kinds_of_event(saved):
    weights = {"view": 1, "purchase": 5, "search": 0, "cart": 2, "remove": 0}
    expected = {("ann", "tea"): 6, ("bo", "tea"): 1, ("bo", "jam"): 2}
    assert counts(quietly(saved(EVENTS), events=weights)) == expected
    headless = "".join(line.rpartition(",")[0] + "\n" for line in EVENTS.splitlines()[1:])
    assert counts(quietly(saved(headless), events=weights, header=False)) == expected
    with pytest.warns(UserWarning, match="netted"):
        assert ("bo", "jam") not in counts(read_ratings(saved(EVENTS), events=weights | {"remove": -2}))
    with pytest.raises(InputError, match=r"line 3: the event 'purchase' has no weight"):
        read_ratings(saved(EVENTS), events={"view": 1})
    for options in ({}, {"feedback": "implicit"}):
        with pytest.warns(UserWarning) as caught:
            read_ratings(saved(EVENTS), **options)
        assert any("set the option events" in str(each.message) for each in caught)
    with pytest.raises(InputError, match="no column holds the kinds"):
        read_ratings(ORDERS, events=weights)


def test_orders_and_their_lines(saved):
    lines = ORDERS.assign(order_id=ORDERS.user_id * 10 + np.arange(600) % 3, price=1.5)
    orders = lines[["order_id", "user_id"]].drop_duplicates().assign(created_at=lambda f: 1.7e9 + f.order_id, total=9)
    lines = lines.drop(columns="user_id")
    files = [saved(orders, "orders.csv"), saved(lines, "lines.csv")]
    for source in (files, files[::-1], [orders.rename(columns={"order_id": "id"}), lines]):
        log = quietly(source)
        assert counts(log) == TOTALS
        assert ((log.timestamps - 1.7e9) // 10 == np.array(log.pairs()[0], int)).all()
    assert counts(quietly(files, columns=["user_id", "item_id", None])) == ROWS
    with pytest.warns(UserWarning, match="rows with no user"):
        read_ratings([orders[1:], lines])
    with pytest.raises(InputError, match="is listed a second time"):
        read_ratings([pd.concat([orders, orders[:1]]), lines])
    with pytest.raises(InputError, match="both need a column such as order_id"):
        read_ratings([orders.drop(columns="order_id"), lines])


@pytest.mark.parametrize(
    "record",
    [
        lambda k, items: {"session": k, "events": [{"aid": item, "ts": 1_700_000_000 + k} for item in items]},
        lambda k, items: {"user_id": k, "items": items},
        lambda k, items: {
            "id": 900 + k,
            "customer": {"id": k},
            "line_items": [{"sku": item, "quantity": 1} for item in items],
        },
        lambda k, items: {"user": k, "sessions": [{"clicks": [{"product_id": item}]} for item in items]},
    ],
)
def test_nested_json(saved, record):
    records = [record(k, basket) for k, basket in enumerate(BASKETS, 1)]
    for text in ("\n".join(map(json.dumps, records)), json.dumps({"data": records})):
        assert counts(quietly(saved(text, "log.json"))) == IN_BASKETS


def test_parent_asin_is_the_item_only_without_an_asin():
    review = {"rating": [5, 3], "title": ["Good", "Fair"], "parent_asin": ["P1", "P2"], "user_id": ["a", "b"]}
    assert quietly(review | {"helpful_vote": [0, 2]}).item_ids == ["P1", "P2"]
    assert quietly(review | {"asin": ["A1", "A2"]}).item_ids == ["A1", "A2"]


@pytest.mark.parametrize("address", ["XFD1048576", "XFD2", "A50000"])
def test_a_stray_cell_in_a_workbook(tmp_path, address):
    book = openpyxl.Workbook()
    for row in [("user", "item", "rating"), ("ann", "tea", 5), ("bo", "tea", 2)]:
        book.active.append(row)
    book.active[address] = "x"
    book.save(tmp_path / "far.xlsx")
    with pytest.warns(UserWarning, match=f"stray cell.*{address}"):
        assert counts(read_ratings(tmp_path / "far.xlsx")) == {("ann", "tea"): 5, ("bo", "tea"): 2}


def test_a_small_parquet_file_of_very_many_rows_is_refused_unread(tmp_path, monkeypatch):
    table = pa.table({"user": np.ones(10**6, np.int8), "item": np.ones(10**6, np.int8)})
    parquet.write_table(table, tmp_path / "many.parquet")
    monkeypatch.setattr("kmtorch.ratings.formats.tables.host_memory", lambda: 10**7)
    with pytest.raises(InputError, match="1,000,000 rows, which need about"):
        read_ratings(tmp_path / "many.parquet")
    monkeypatch.setattr("kmtorch.ratings.formats.tables._ANY_FILE_MAY_TAKE", 10**6)
    with pytest.raises(InputError, match=r"1,000,000 rows in .* Merge its repeated rows"):
        read_ratings(tmp_path / "many.parquet")


def test_an_expired_certificate_is_named(tmp_path, monkeypatch):
    import requests

    def refuse(*arguments, **options):
        raise requests.exceptions.SSLError("[SSL] certificate verify failed: certificate has expired (_ssl.c:1006)")

    monkeypatch.setenv("KMTORCH_CACHE", str(tmp_path))
    monkeypatch.setattr("pooch.HTTPDownloader.__call__", refuse)
    with pytest.raises(InputError, match=r"certificate was refused \(certificate has expired\)"):
        read_ratings("ml-100k")


@given(st.text("'=+-@1a.", max_size=5))
def test_the_guard_can_be_undone(text):
    assert unguarded(inert(text)) == text


def test_guarded_ids_are_saved_and_found_again(tmp_path):
    log = read_ratings([("=1+1", "@tea"), ("=1+1", "jam"), ("bo", "@tea"), ("bo", "'-x")])
    log.save(tmp_path / "saved.csv")
    assert "\n=" not in (tmp_path / "saved.csv").read_text()
    assert counts(read_ratings(tmp_path / "saved.csv")) == counts(log)
    model = kmtorch.fit(log)
    assert model.predict("'=1+1", "'@tea") == model.predict("=1+1", "@tea") != model.predict("nobody", "@tea")
    assert model.fold_in(pd.read_csv(tmp_path / "saved.csv")[:3]).user_ids == model.user_ids


def test_an_item_with_two_descriptions_gets_the_usual_one(saved):
    path = saved("InvoiceNo,StockCode,Description\n1,A1,\n2,A1,damaged\n3,A1,Red mug\n4,A1,Red mug\n4,B2,Bowl\n")
    with pytest.warns(UserWarning, match="1 item.* several titles"):
        assert read_titles(path) == {"A1": "Red mug", "B2": "Bowl"}


def test_online_retail_as_it_is_published(data_folder):
    path = data_folder / "online-retail/online_retail.csv.gz"
    with pytest.warns(UserWarning) as caught:
        log = read_ratings(path)
    assert ["135,080 rows with no user" in str(caught[0].message), "8,905 rows" in str(caught[1].message)] == [True] * 2
    rows = pd.read_csv(path, dtype={"StockCode": str}).dropna(subset="CustomerID")
    totals = rows.groupby([rows.CustomerID.astype(int).astype(str), "StockCode"]).Quantity.sum()
    assert counts(log) == totals[totals > 0].to_dict() and log.timestamps is not None


def test_lists_beside_the_items_of_a_json_record_give_each_its_rating_and_time(tmp_path):
    records = [
        {"user": "ann", "items": ["tea", "jam"], "ratings": [5, 1], "timestamps": [10, 30], "tags": ["a", "b"]},
        {"user": "bo", "items": ["tea"], "ratings": [2], "timestamps": [20], "tags": []},
    ]
    file = tmp_path / "users.json"
    file.write_text(json.dumps(records))
    ratings = read_ratings(file)
    assert (ratings.feedback, ratings.values.tolist()) == ("explicit", [5, 1, 2])
    assert ratings.timestamps.tolist() == [10, 30, 20]
    file.write_text(json.dumps([records[0] | {"ratings": [5]}, records[1]]))
    with pytest.raises(InputError, match="the rating is missing"):
        read_ratings(file)
    file.write_text(json.dumps({"user_id": ["ann", "bo"], "item_id": ["tea", "jam"]}))
    with pytest.raises(InputError, match="Save a record for each rating"):
        read_ratings(file)


def test_cancelled_orders_are_warned_of_when_their_lines_are_joined():
    orders = pd.DataFrame({"order_id": range(100), "customer_id": range(100), "status": ["paid"] * 99 + ["Cancelled"]})
    lines = pd.DataFrame({"order_id": range(100), "sku": "tea"})
    with pytest.warns(UserWarning, match="every order counts, even if its 'status' is 'Cancelled'"):
        read_ratings([orders, lines])
    with pytest.warns(UserWarning, match="1 rows with no user"):
        assert len(read_ratings([orders[:99], lines])) == 99


def test_the_advice_on_events_leaves_out_those_that_speak_against():
    log = {"user": ["ann", "bo"], "item": ["tea", "jam"], "status": ["paid", "refunded"]}
    with pytest.warns(UserWarning, match="paid:1,refunded:0") as caught:
        read_ratings(log, feedback="implicit")
    assert "feedback=implicit" not in str(caught[0].message)


def test_a_session_in_place_of_the_user_is_warned_of_with_weighed_events_too():
    log = {
        "session_id": ["s", "t"],
        "item": ["tea", "jam"],
        "event": ["view", "buy"],
        "price": [1, 2],
        "brand": [*"ab"],
    }
    with pytest.warns(UserWarning, match="each 'session_id' is taken as one"):
        read_ratings(log, events={"view": 1, "buy": 3})


def test_a_code_for_guests_is_found_among_ids_saved_as_floats(tmp_path):
    file = tmp_path / "log.csv"
    file.write_text("user,item\n0.0,tea\n7.0,jam\n")
    assert read_ratings(file, guests=0).pairs() == (["7.0"], ["jam"])
    file.write_text("user,item\n-1.0,tea\n7.0,jam\n,jam\n")
    with pytest.warns(UserWarning, match="no user"):
        assert read_ratings(file, guests=-1).pairs() == (["7"], ["jam"])


@pytest.mark.parametrize("marks", [{-1, 99}, np.array([-1, 99]), pd.Series([-1, 99])])
def test_any_collection_lists_the_marks_of_missing_ratings(marks):
    table = {"user": list("abcd"), "item": ["tea"] * 4, "rating": [4, -1, 99, 2]}
    assert read_ratings(table, missing=marks).values.tolist() == [4, 2]


def test_guests_that_can_be_gone_through_only_once_are_refused():
    with pytest.raises(InputError, match="guests must be one value or a list"):
        read_ratings(ORDERS, guests=map(str, [1, 2]))


def test_lines_find_their_orders_when_a_gap_has_made_the_ids_floats(saved):
    orders = pd.DataFrame({"order_id": [1, 10], "customer_id": ["ann", "bo"]})
    lines = pd.DataFrame({"order_id": [1, None, 10], "sku": ["tea", "oats", "jam"]})
    with pytest.warns(UserWarning, match="1 rows with no user"):
        log = read_ratings([saved(orders, "orders.csv"), saved(lines, "lines.csv")])
    assert counts(log) == {("ann", "tea"): 1, ("bo", "jam"): 1}


@pytest.mark.parametrize("columns", [3, "customer_id"])
def test_columns_that_are_no_list_are_refused_for_orders_and_lines_too(columns):
    orders = pd.DataFrame({"order_id": [1, 2], "customer_id": ["ann", "bo"]})
    lines = pd.DataFrame({"order_id": [1, 2], "sku": ["tea", "jam"]})
    with pytest.raises(InputError, match="columns must list"):
        read_ratings([orders, lines], columns=columns)
