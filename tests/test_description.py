"""The long description is shown on a package index, where a relative link or picture is dead."""

import re
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# Where a target follows: in an inline link, in a link's definition, and in HTML.
TARGET = r"""(?:\]\(|^ *\[[^]]+\]:|\b(?:href|src|srcset)=)\s*["'<]?([^\s"'>)]+)"""


def relative_targets(markdown):
    targets = re.findall(TARGET, markdown, re.MULTILINE)
    return [target for target in targets if not target.startswith(("https://", "http://"))]


def test_the_description_has_no_relative_link():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    assert relative_targets((ROOT / project["readme"]).read_text("utf-8")) == []


@pytest.mark.parametrize("form", ["[a]({})", "![a]({} 'title')", "[a]: {}", '<img src="{}">'])
def test_each_form_of_link_is_seen(form):
    assert relative_targets(form.format("docs/a.png")) == ["docs/a.png"]
    assert relative_targets(form.format("https://example.org/a.png")) == []
