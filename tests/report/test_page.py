"""The report: what it holds, and that users' text stays text."""

import html.parser
import io
import json
import os
import re
import shutil
import subprocess

import pandas as pd
import pytest

import ipmstats as ipm
from ipmstats.report.page import as_csv

SCRIPT = "<script>document.title='run'</script>"
COLUMN = "=2+3 $\\nonsense$ <b>"


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def in_browser(page, profile):
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if browser is None:
        pytest.skip("needs Chromium on the PATH")
    flags = ["--headless", "--disable-gpu", "--no-first-run"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *flags, f"--user-data-dir={profile}", "--dump-dom", page.as_uri()]
    return Page(subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout)


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    path = ipm.datasets.example("perennial")
    census = pd.read_csv(path.with_suffix(".csv")).rename(columns={"flowered": COLUMN})
    census["plant"] = "=HYPERLINK(" + census["plant"].astype(str) + ")<img src=x>"
    census.loc[census.index[census["plant"].duplicated()][0], "leaf_area"] = 1e6
    rates = {"flowering": {"formula": f"`{COLUMN}` ~ size"}, "seeds": {"where": f"`{COLUMN}`"}}
    fit = ipm.Model.from_file(path).replace(name=SCRIPT, rates=rates).fit(census)
    return fit.report(tmp_path_factory.mktemp("report"), "lambda_s", draws=fit.normal_draws(100))


@pytest.mark.xdist_group("report")
class TestReport:
    def test_it_leads_with_the_answer_and_needs_no_other_file(self, report):
        page = Page(report.read_text())
        headings = [
            "95% overall interval of",
            "The population is estimated to",
            "We built an integral projection model",
            "95% overall intervals, for the long run",
            "for the observed years only",
            "What became of the rows",
            "log-likelihood",
            "The mean kernel",
            "logit(mu)",
            "outlying-growth",
            "SHA-256",
        ]
        positions = [page.text.index(heading) for heading in headings]
        assert positions == sorted(positions)
        links = [attributes[key] for _, attributes in page.tags for key in ("src", "href") if key in attributes]
        assert all(link.startswith(("#", "data:image/png")) for link in links)
        assert sum(tag == "img" for tag, _ in page.tags) == len(list(report.with_name("figures").glob("*.png"))) == 19

    def test_the_tables_and_the_saved_fit_agree(self, report):
        table = pd.read_csv(report.with_name("tables") / "metrics.csv", index_col="metric")
        again = ipm.load(report.with_name("draws.ipm")).evaluate("lambda_s").summary()
        pd.testing.assert_frame_equal(table, again, check_index_type=False)
        assert pd.read_csv(report.with_name("tables") / "audit-outliers.csv")["id"].str.startswith("'=HYPERLINK").all()

    def test_each_figure_is_a_column_wide_as_pdf_and_svg_and_in_the_sheets_units(self, report):
        for png in report.with_name("figures").glob("*.png"):
            box = re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", png.with_suffix(".pdf").read_bytes())
            svg = re.search(r'width="([\d.]+)pt"', png.with_suffix(".svg").read_text(encoding="utf-8"))
            assert [float(box[1]), float(svg[1])] == pytest.approx([85 / 25.4 * 72] * 2, abs=0.01)
        for name in ("kernel", "growth-fit", "structure"):
            assert "leaf_area (log" in (report.with_name("figures") / f"{name}.svg").read_text(encoding="utf-8")

    def test_the_table_for_a_paper_rounds_the_results(self, report):
        row = pd.read_csv(report.with_name("tables") / "paper-results.csv").iloc[0]
        found = json.loads(report.with_name("results.json").read_text())["metrics"]["lambda_s"]
        assert row["Estimate"] == pytest.approx(found["estimate"], abs=0.005)
        for column, ends in (("95% overall interval", found["overall"]), ("95% interval, observed years", found)):
            shown = [float(x) for x in row[column].split(" to ")]
            assert shown == pytest.approx([ends["lower"], ends["upper"]], abs=0.005)

    def test_in_a_browser_it_fits_a_phone_and_a_printed_page(self, report, tmp_path):
        text = report.read_text(encoding="utf-8")
        frames = {375: text, 672: text.replace("@media print", "@media all")}  # A4 within its margins is 672 pixels.
        script = """onload = () => document.body.textContent = JSON.stringify(Array.from(
            document.querySelectorAll("iframe"), ({contentDocument: page}) => ({
                overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
                answer: page.querySelector("header").getBoundingClientRect().bottom,
                menu: page.querySelector("nav").offsetHeight})))"""
        tags = "".join(f'<iframe width={x} height=740 srcdoc="{html.escape(y)}"></iframe>' for x, y in frames.items())
        (tmp_path / "frames.html").write_text(f"<meta charset=utf-8><body>{tags}<script>{script}</script>", "utf-8")
        phone, paper = json.loads(in_browser(tmp_path / "frames.html", tmp_path).text)
        assert phone["overflow"] == paper["overflow"] == paper["menu"] == 0
        assert 100 < phone["answer"] < 740

    def test_in_a_browser_text_stays_text(self, report, tmp_path):
        page = in_browser(report, tmp_path)
        assert page.text.count(SCRIPT) >= 2
        assert COLUMN in page.text
        assert not {"script", "b"} & {tag for tag, _ in page.tags}


def test_csv_guards_text_and_leaves_numbers():
    frame = pd.DataFrame({"@a": ["-1+1", " =x", "plain"], "b": [-1.5, 2, 3]}, pd.Index(["+x", "-2", "z"], name="=i"))
    back = pd.read_csv(io.BytesIO(as_csv(frame)), dtype=str)
    assert back.to_dict("list") == {
        "'=i": ["'+x", "-2", "z"],
        "'@a": ["'-1+1", "' =x", "plain"],
        "b": ["-1.5", "2.0", "3.0"],
    }


def test_a_what_if_is_named_in_the_headline(tmp_path):
    fit = ipm.Model.from_matrices([[0, 0], [0.5, 0.6]], [[0, 1], [0, 0]], parameters={"share": 1}).fit()
    assert "What if share x 0.8? The growth rate" in fit.replace(scale={"share": 0.8}).report(tmp_path).read_text()


@pytest.mark.parametrize("name", ["lathyrus", "heliconia_raw"])
def test_hard_sheets_give_a_report(name, data_dir, tmp_path):
    fit = ipm.Model.from_file(ipm.datasets.example(name), data_dir=data_dir).fit()
    text = Page(fit.report(tmp_path, "lambda_s").read_text()).text
    assert f"λs is {float(fit.evaluate('lambda_s')):.5g}" in text
    assert "A figure is left out" not in text
