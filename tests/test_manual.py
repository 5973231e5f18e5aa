"""Every example in the manual runs."""

import re
import tomllib
from pathlib import Path

import jax
import pytest
from pydantic import ValidationError

import jaxcredit as jc
from jaxcredit.study._config import config_type

ROOT = Path(__file__).parents[1]
PAGES = pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name
)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


@PAGES
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    try:
        with jax.numpy_rank_promotion("allow"):
            for block in blocks(page, "python"):
                exec(compile(block, page.name, "exec"), namespace)
    finally:
        jax.config.update("jax_enable_x64", False)


def problems(tables):
    try:
        config_type().model_validate({"title": "", **tables})
    except ValidationError as error:
        return [f"{problem['loc']}: {problem['msg']}" for problem in error.errors()]
    return []


@PAGES
def test_toml_examples_use_real_keys(page):
    for block in blocks(page, "toml"):
        # An excerpt may leave out what its table requires.
        assert [
            text for text in problems(tomllib.loads(block)) if not re.search("required|give either", text)
        ] == []


@PAGES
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
