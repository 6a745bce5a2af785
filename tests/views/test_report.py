import base64
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import pytest

import sysid
from sysid.views.display import with_error


class Page(HTMLParser):
    def __init__(self, fit, check, folder, **options):
        super().__init__()
        self.tags, self.texts = [], []
        sysid.write_report(fit, check, folder / "report.html", **options)
        self.feed((folder / "report.html").read_text(encoding="utf-8"))
        self.text = " ".join(" ".join(self.texts).split())

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.texts.append(data)

    def values(self, attribute):
        return [attrs[attribute] for _, attrs in self.tags if attribute in attrs]


@pytest.fixture(scope="module")
def page(fit, check, tmp_path_factory):
    return Page(fit, check, tmp_path_factory.mktemp("report"), title="</title><b>plant")


def test_the_verdict_comes_first_and_the_numbers_are_the_fits(page, fit, check):
    order = [
        "verdict",
        "samples",
        "model",
        "residuals",
        "poles",
        "steps",
        "bode",
        "convergence",
        "data",
    ]
    assert page.values("id") == order
    assert "verdict good" in page.values("class")
    assert with_error(fit.model.B[1, 0], fit.stderr.B[1, 0]) in page.texts
    assert f"{check.simulation_fit.mean():.1f}% free simulation fit, on the fitted log" in page.text


def test_it_is_self_contained(page):
    assert all(source.startswith("data:image/") for source in page.values("src"))
    assert all(link[1:] in page.values("id") for link in page.values("href"))


def test_names_are_text_in_the_page_and_its_pictures(page, names):
    assert not {"script", "b"} & {tag for tag, _ in page.tags}
    assert {*names["state_names"], "</title><b>plant"} <= set(page.texts)
    assert "_=1+\"a\" & 'b' {{7*7}}\\x1b[2J" in page.texts
    pictures = [base64.b64decode(source.partition(",")[2]) for source in page.values("src")]
    drawn = [set(ElementTree.fromstring(picture).itertext()) for picture in pictures]
    assert set(names["state_names"]) <= drawn[0]


def test_an_unstable_model_is_judged_by_its_forecast(unstable, tmp_path):
    fit, _ = unstable
    (log,) = fit.logs
    page = Page(fit, sysid.validate(fit, sysid.Log(-log.states, -log.inputs)), tmp_path)
    assert "verdict caution" in page.values("class")
    assert "10-step forecast fit, on another log" in page.text
    assert "Steady-state gains" not in page.text


def test_hidden_states_and_doubts_are_spelled_out(tmp_path):
    fit = sysid.load(Path(__file__).parents[1] / "fixtures" / "fit-v1.nc")
    page = Page(fit, sysid.validate(fit, fit.logs), tmp_path)
    assert "verdict bad" in page.values("class")
    places = [page.text.index(part) for part in (fit.warnings[0], "Poles (stable)", "is arbitrary")]
    assert places == sorted(places)


def test_the_validation_must_be_of_that_fit(fit, unstable, tmp_path):
    with pytest.raises(sysid.InputError, match="another model"):
        sysid.write_report(fit, unstable[1], tmp_path / "report.html")
