"""The manual's code runs and prints what the pages show, and its links lead somewhere.

With LWFAST_UPDATE_MANUAL=1, running the code rewrites the pages' outputs and pictures.
"""

import io
import os
import re
import shutil
import tomllib
from contextlib import redirect_stdout
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from reference import assert_close, stocks
from scipy.optimize import LinearConstraint, minimize

import lwfast

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# A block of code, and the block of its output if one follows.
EXAMPLE = re.compile(
    r"^(```python\n(.*?)^```\n)(?:\n```text\n(.*?)^```\n)?", re.DOTALL | re.MULTILINE
)
# Where a target follows: in an inline link, in a link's definition, and in HTML.
TARGET = r"""(?:\]\(|^ *\[[^]]+\]:|\b(?:href|src|srcset)=)\s*["'<]?([^\s"'>)]+)"""


def relative_targets(markdown):
    targets = re.findall(TARGET, markdown, re.MULTILINE)
    return [target for target in targets if not target.startswith(("https://", "http://"))]


@pytest.mark.needs_skfolio
@pytest.mark.filterwarnings("ignore::Warning:cvxportfolio")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if EXAMPLE.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_code_prints_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    import_module("matplotlib").use("agg")  # another test may have loaded it already
    variables = {}

    def with_output(example):
        with redirect_stdout(io.StringIO()) as printed:
            exec(compile(example[2], page.name, "exec"), variables)
        lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return f"{example[1]}\n```text\n{lines}```\n" if lines else example[1]

    text = EXAMPLE.sub(with_output, page.read_text("utf-8"))
    pictures = list(tmp_path.glob("*.png"))
    if os.environ.get("LWFAST_UPDATE_MANUAL"):
        page.write_text(text, "utf-8")
        for picture in pictures:
            shutil.copy(picture, ROOT / "docs" / "figures")
    assert page.read_text("utf-8") == text
    assert all(f"figures/{picture.name})" in text for picture in pictures)


@pytest.mark.needs_skfolio
def test_the_portfolio_recipes():
    """Against each objective as it is usually stated, by a general nonlinear solver."""
    page = (ROOT / "docs" / "portfolios.md").read_text("utf-8")
    found = {}
    for _, code, _ in EXAMPLE.findall(page)[:2]:
        exec(code, found)
    S, mu = np.asarray(found["estimate"]) * 1e4, found["expected"].to_numpy() * 1e4

    def ratio(gains):
        return lambda w: -(gains @ w) / (w @ S @ w) ** 0.5

    for name, loss in {"sharpe": ratio(mu), "diversified": ratio(S.diagonal() ** 0.5)}.items():
        budget = LinearConstraint(np.ones(20), 1, 1)
        options = {"ftol": 1e-13, "maxiter": 1000}
        start = np.full(20, 1 / 20)
        best = minimize(loss, start, bounds=[(0, None)] * 20, constraints=budget, options=options)
        assert np.abs(found[name] - best.x).max() < 1e-4, name
        assert loss(found[name].to_numpy()) <= best.fun + 1e-9, name


def test_every_recipe_for_returns_keeps_the_move_across_a_gap():
    prices = pd.DataFrame({"coin": [1.0, 2, 3, 4, 5], "fund": [100, 100, np.nan, np.nan, 80]})
    text = "".join(page.read_text("utf-8") for page in PAGES)
    recipes = re.findall(r"^returns = (.*\bprices\b.*)$", text, re.MULTILINE)
    assert len(recipes) > 10 and ".pct_change(" not in text
    for recipe in recipes:
        assert (1 + eval(recipe, {"prices": prices})["fund"]).prod() == pytest.approx(0.8)


def test_the_recipe_for_a_file_from_yfinance():
    page = (ROOT / "docs" / "backtesting.md").read_text("utf-8")
    path = io.StringIO(
        "Price,Close,Close,Volume,Volume\nTicker,AAPL,MSFT,AAPL,MSFT\nDate,,,,\n"
        "2024-01-02,185.5,370.9,800,250\n2024-01-03,184.2,370.6,580,230\n"
    )
    prices = eval(re.search(r"`(pd.read_csv.path, header.*?)`", page)[1], {"pd": pd, "path": path})
    assert prices.loc[pd.Timestamp("2024-01-03")].to_dict() == {"AAPL": 184.2, "MSFT": 370.6}


@pytest.mark.needs_skfolio
@pytest.mark.filterwarnings("ignore::Warning:cvxportfolio")
def test_the_covariances_for_cvxportfolio_are_those_of_the_day_before():
    page = (ROOT / "docs" / "integrations.md").read_text("utf-8")
    X = pd.DataFrame(stocks(260, 3), pd.bdate_range("2020-01-01", periods=260), list("cab"))
    recipe = re.search(r"^covariances = (.*)$", page, re.MULTILINE)[1]
    found = eval(recipe, {"risk": lwfast.forecast(X)})
    assert_close(found.loc[X.index[-1]], lwfast.forecast(X[:-1])[-1].covariance)


@pytest.mark.parametrize("page", ["README.md", "docs/description.md"])
def test_the_first_examples_need_only_the_plain_install(page):
    code = "".join(found[1] for found in EXAMPLE.findall((ROOT / page).read_text("utf-8")))
    assert set(re.findall(r"^(?:import|from) (\w+)", code, re.MULTILINE)) == {"numpy", "lwfast"}


def test_the_release_has_one_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert f"\n## {version}\n" in (ROOT / "docs" / "releases.md").read_text("utf-8")


def test_links_lead_somewhere():
    """The site's build checks the headings that they name."""
    for page in PAGES:
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / link).exists(), (page.name, link)


@pytest.mark.needs_skfolio
@pytest.mark.parametrize("module", ["", ".constraints", ".oracle", ".sklearn", ".skfolio", ".dask"])
def test_the_reference_lists_every_public_name(module):
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    listed = re.findall(rf"lwfast{re.escape(module)}\.(\w+)$", text, re.MULTILINE)
    assert set(listed) == set(import_module(f"lwfast{module}").__all__) - {"constraints", "oracle"}


def test_the_description_has_no_relative_link():
    """It is shown on a package index, where such a link or picture is dead."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    assert relative_targets((ROOT / project["readme"]).read_text("utf-8")) == []


@pytest.mark.parametrize("form", ["[a]({})", "![a]({} 'title')", "[a]: {}", '<img src="{}">'])
def test_each_form_of_link_is_seen(form):
    assert relative_targets(form.format("docs/a.png")) == ["docs/a.png"]
    assert relative_targets(form.format("https://example.org/a.png")) == []
