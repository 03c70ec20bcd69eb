import re

import pytest

from tests import ROOT
from twin.formulation.constraints.catalogue import CATALOGUE
from twin.formulation.costs.bill import BILLED

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(DOCS.rglob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_every_link_leads_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text(encoding="utf-8")):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


@each_page
def test_every_path_of_the_repository_exists(page):
    folders = "adapters|benchmarks|config|daemon|hydrohelm|networks|tests|twin"
    paths = re.findall(rf"[` ]((?:{folders})/[\w./]*[\w/])", page.read_text(encoding="utf-8"))
    assert [path for path in paths if not (ROOT / path).exists()] == []


@pytest.mark.parametrize(
    ("index", "folder"),
    [(ROOT / "README.md", DOCS), (DOCS / "benchmarks.md", DOCS / "measurements")],
    ids=["manual", "measurements"],
)
def test_every_page_is_listed(index, folder):
    text = index.read_text(encoding="utf-8")
    links = [page.relative_to(index.parent).as_posix() for page in folder.glob("*.md")]
    assert links
    assert [link for link in links if f"({link})" not in text] == []


def test_the_method_states_every_cost_and_every_constraint():
    method = (DOCS / "method.md").read_text(encoding="utf-8")
    names = [*(term.__name__ for term in BILLED), *(each.kind.name for each in CATALOGUE)]
    assert [name for name in names if f"`{name}`" not in method] == []
