"""Every example in the manual runs, and gives the output that its page shows."""

import re
import tomllib
from decimal import Decimal

import pytest
from pydantic import ValidationError

import jaxcredit as jc
from docs.scripts import pages
from docs.scripts.pages import ROOT
from jaxcredit.study._config import config_type

NUMBER = re.compile(r"(-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?)")
REMEDY = "is stale. Run `make docs-output`, and check that the text around it still holds."


def each_page(that=bool):
    chosen = [page for page in pages.PAGES if that(page.read_text("utf-8"))]
    return pytest.mark.parametrize("page", chosen, ids=lambda page: page.name)


def same_output(shown, found):
    """The words must match. Another machine or JAX may round a decimal's last digit the other way."""
    old, new = (NUMBER.split(" ".join(text.split())) for text in (shown, found))
    return old[::2] == new[::2] and all(map(same_number, old[1::2], new[1::2]))


def same_number(shown, found):
    old, new = (Decimal(text.replace(",", "")) for text in (shown, found))
    last_digit = Decimal(10) ** min(old.as_tuple().exponent, new.as_tuple().exponent)
    return old == new or ("." in shown + found and abs(old - new) <= last_digit)


@pytest.mark.parametrize(
    ("found", "same"),
    [
        ("12  defaults,\np = 0.121", True),
        ("12 defaults, p = 0.122", False),
        ("13 defaults, p = 0.12", False),
        ("12 exits, p = 0.12", False),
        ("12 defaults, p = 0.12 3", False),
    ],
)
def test_only_rounding_is_forgiven(found, same):
    assert same_output("12 defaults, p = 0.12", found) == same


@pytest.mark.slow
@each_page(that=lambda text: pages.BLOCK.search(text) and not pages.needs_real_data(text))
def test_python_examples_give_the_output_shown(page):
    for block, output in pages.run(page):
        assert same_output(block["shown"] or "", output.markdown), f"{page.name} {REMEDY}\n{output.markdown}"


@each_page(that=pages.shows_output)
def test_code_is_unchanged_since_its_output_was_made(page):
    text = page.read_text("utf-8")
    assert pages.stamp(text) in text, f"{page.name} {REMEDY}"


def test_every_picture_is_shown_and_small():
    text = "".join(page.read_text("utf-8") for page in pages.PAGES)
    for picture in pages.PICTURES.iterdir():
        assert f"(pictures/{picture.name})" in text
        assert picture.stat().st_size < 50_000, picture.name


def problems(tables):
    try:
        config_type().model_validate({"title": "", **tables})
    except ValidationError as error:
        return [f"{problem['loc']}: {problem['msg']}" for problem in error.errors()]
    return []


@each_page(that=lambda text: "```toml" in text)
def test_toml_examples_use_real_keys(page):
    for block in re.findall(r"^```toml\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL):
        # An excerpt may leave out what its table requires.
        assert [
            text for text in problems(tomllib.loads(block)) if not re.search("required|give either", text)
        ] == []


@each_page()
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings
            ]


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    packages = [
        jc,
        jc.study,
        *(value for name in jc.__all__ if hasattr(value := getattr(jc, name), "__path__")),
    ]
    names = {name for package in packages for name in package.__all__}
    assert sorted(name for name in names if not re.search(rf"[`.]{name}\b", text)) == []
