import csv
import io
import shutil
from dataclasses import dataclass, replace

import numpy as np
import pytest

import torchrisk as tr
from tests.support import problem_of, two_assets
from torchrisk.estimators.result import Contribution
from torchrisk.instruments import Put, Share
from torchrisk.reports.book_tables import contributions_csv, stresses_csv

NAMES = ["<b>x</b>", "=1+1"]


@pytest.fixture(scope="module")
def run():
    positions = [
        tr.Position(Share("A"), 300, id=NAMES[0]),
        tr.Position(Put("B", strike=85, expiry=1), -50, id=NAMES[1]),
    ]
    problem = tr.PortfolioProblem(two_assets(), tr.Portfolio(positions, warnings=["<script>1</script>"]), "10d")
    result = tr.estimate(problem, tr.ValueAtRisk(0.99), estimator=tr.Regression(scenarios=2**14))
    shares = zip(NAMES, np.array([1.25, -0.25]) * result["var"].estimate, strict=True)
    rows = [Contribution(at, name, "var", 0.99, size, size - 9, size + 9) for at, (name, size) in enumerate(shares)]
    return replace(result, contributions=rows), problem, tr.stress(problem, [tr.Stress("@crash", price={"A": -0.1})])


def test_a_browser_shows_every_section_and_names_as_text(run, tmp_path):
    playwright = pytest.importorskip("playwright.sync_api")
    if not shutil.which("chromium"):
        pytest.skip("needs chromium")
    result, problem, losses = run
    (tmp_path / "report.html").write_text(tr.html_report(result, problem, stresses=losses), "utf-8")
    with playwright.sync_playwright() as driver:
        page, requests = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page(), []
        page.on("request", lambda request: requests.append(request.url[:5]))
        page.set_viewport_size({"width": 400, "height": 800})
        page.goto((tmp_path / "report.html").as_uri())

        def cells(section, row):
            return page.locator(f"#{section} tbody tr").nth(row).locator("td").all_inner_texts()

        assert [url for url in requests if url != "data:"] == ["file:"]
        assert page.evaluate("document.images[0].naturalWidth") > 0
        assert page.evaluate("document.documentElement.scrollWidth") <= 400
        first = page.locator("#contributions tr", has_text="300 A shares").first.locator("td").all_inner_texts()
        assert [cells("contributions", 0)[0], first[1], first[3]] == ["A", "<b>x</b>", "125.0%"]
        assert cells("greeks", 1)[:3] == ["A", "300.00", "300.00"]
        assert cells("stresses", 0)[:3] == ["@crash", "prices A -10%", "3,000.0"]
        assert page.locator("#warnings li").all_inner_texts() == ["<script>1</script>"]
        assert page.locator("script, #contributions b, #inputs b").count() == 0


def test_names_stay_text_in_a_spreadsheet(run):
    result, problem, losses = run
    rows = list(csv.DictReader(io.StringIO(contributions_csv(result, problem.portfolio).decode())))
    assert [(row["position"], row["quantity"]) for row in rows] == [("<b>x</b>", "300.0"), ("'=1+1", "-50.0")]
    assert sum(float(row["estimate"]) for row in rows) == pytest.approx(result["var"].estimate)
    assert b"\n'@crash," in stresses_csv(losses)


def test_a_section_that_cannot_be_made_says_so(run):
    @dataclass(frozen=True)
    class InNumpy(tr.Instrument):
        def payoff(self, path):
            return path.final.new_tensor(np.sqrt(path.final.numpy()))

        continuous = True

    assert tr.html_report(run[0], tr.GaussianProblem(), loss_png=b".").count("This does not apply") == 4
    problem = problem_of(two_assets(), InNumpy("A", expiry=1), valuation_samples=64)
    assert "Delta, 1%" in tr.html_report(replace(run[0], contributions=[]), problem, loss_png=b".")
    InNumpy.payoff = None
    assert "Greeks could not be found" in tr.html_report(replace(run[0], contributions=[]), problem, loss_png=b".")
