from dataclasses import replace
from pathlib import Path

import pytest

import kmtorch
from kmtorch.kolmogorov import explain
from kmtorch.kolmogorov.explaining.explanations import Difference
from kmtorch.reports import Narrator
from kmtorch.reports.tables import Table

NASTY = "<script>alert(1)</script> [bold]$x^$ | &amp;"


@pytest.fixture
def saved(command, small):
    kmtorch.fit(small[0], 4).save("run/model.safetensors")
    small[1].save("run/held_out.csv")
    Path("titles.csv").write_text("id,title\n" + "".join(f"{item},{NASTY}\n" for item in small[0].item_ids))


def test_the_report_is_self_contained_and_escaped(command, saved):
    command("explain", "run", "--items", "titles.csv", "--html", "report.html", "--user", "user1")
    page = Path("report.html").read_text()
    assert page.count("<script") == page.count("</script") == 2 and "://" not in page
    assert all(text in page for text in ("&lt;script&gt;", "Base rate", "Prediction", "Typically likes"))


def test_the_terminal_shows_tastes_rules_and_reasons(command, saved):
    assert "[bold]" in command("explain", "run", "--items", "titles.csv").out
    predicted = kmtorch.load("run").predict(["user2"], ["item3"]).item()
    assert f"{predicted:.3f}" in command("explain", "run", "--user", "user2", "--item", "item3").out
    assert "no item 'zz'" in command("explain", "run", "--item", "zz", status=2).err


def test_a_baseline_has_nothing_to_explain(command, small):
    kmtorch.fit(small[0], model="mf", epochs=1).save("mf.safetensors")
    assert "baseline" in command("explain", "mf.safetensors", status=2).err


def test_markdown_keeps_text_as_text():
    assert r"| \<b\>\|\*a b |" in Table("t", ["h"], [["<b>|*a\nb"]]).markdown()


@pytest.mark.parametrize(
    ("mass", "average", "words"),
    [(0.0013, 0.001, "30% stronger"), (0.5, 0.2, "2.5 times as strong"), (0.1, 0.0, "over 100 times")],
)
def test_a_taste_is_set_against_the_average_by_their_ratio(small, mass, average, words):
    model = kmtorch.fit(small[0], 4)
    why = replace(explain(model, "user1", "item2"), differences=[Difference(0, mass, average, 0.1, ("item2",))])
    assert words in Narrator(model).because(why).rows[-1][0]
