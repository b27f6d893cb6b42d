"""Every `torchrisk` command and Python example in the docs runs, and the docs name every key and public name."""

import re

import pytest
import yaml

import torchrisk
from tests.support import ROOT, examples, run_examples
from torchrisk.instruments import TYPES

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TEXT = "\n".join(page.read_text() for page in PAGES)


@pytest.mark.parametrize("page", [page for page in PAGES if any(examples(page.read_text()))], ids=lambda own: own.name)
def test_examples_run(page, tmp_path, monkeypatch):
    run_examples(page.read_text(), tmp_path, monkeypatch)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", own).lower().replace(" ", "-") for own in headings], (file, anchor)


def test_every_key_type_and_public_name_is_documented():
    files = [path for path in (ROOT / "conf").rglob("*.yaml") if path.parent.name != "portfolio"]
    keys = {key for path in files for key in yaml.safe_load(path.read_text())} - {"defaults", "hydra", "_target_"}
    names = {*keys, *torchrisk.__all__, *(name for name in TYPES if not name.startswith(("up_", "down_")))}
    assert [name for name in sorted(names) if not re.search(rf"[`. ]{name}[`(=. ]", TEXT)] == []
