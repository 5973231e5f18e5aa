"""MkDocs hooks: the pages that are made at build time, links that leave docs/, and formulas as MathML."""

import html
import re
from types import ModuleType
from typing import Any

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import jaxcredit
import jaxcredit.study
from docs.scripts.notebook import as_notebook
from docs.scripts.pages import ROOT

# Pages that stand at the project's root, and their names on the site.
ROOT_PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "CONTRIBUTING.md"}
# The public names that only `jaxcredit.intensity` has. The top package repeats all its others.
MORE_ON_PAGE = {
    "jaxcredit": [
        f"jaxcredit.intensity.{name}" for name in jaxcredit.intensity.__all__ if name not in jaxcredit.__all__
    ]
}


def public_packages() -> list[str]:
    exported = (getattr(jaxcredit, name) for name in jaxcredit.__all__)
    inner = [value.__name__ for value in exported if isinstance(value, ModuleType)]
    return ["jaxcredit", *sorted({*inner, jaxcredit.study.__name__})]


def on_config(config: MkDocsConfig) -> None:
    [reference] = [section["Reference"] for section in config.nav or [] if "Reference" in section]
    reference += [{package: f"reference/{package}.md"} for package in public_packages()]


def on_files(files: Files, config: MkDocsConfig) -> None:
    for source, name in ROOT_PAGES.items():
        text = (ROOT / source).read_text("utf-8").replace("](docs/", "](")
        files.append(File.generated(config, name, content=text))
    for package in public_packages():
        page = "".join(f"::: {name}\n" for name in (package, *MORE_ON_PAGE.get(package, ())))
        files.append(File.generated(config, f"reference/{package}.md", content=page))
    tutorial = (ROOT / "docs" / "tutorial.md").read_text("utf-8")
    files.append(File.generated(config, "tutorial.ipynb", content=as_notebook(tutorial)))


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Points links at the root pages' copies. The site has no other file of the project, so those become text."""
    markdown = markdown.replace("<!-- notebook -->", "[Download this page as a notebook](tutorial.ipynb).")
    for source, name in ROOT_PAGES.items():
        markdown = re.sub(rf"\]\((\.\./)?{source}", f"]({name}", markdown)
    return re.sub(r"\[`?([^][`]+)`?\]\(\.\./[^)]*\)", r"`\1`", markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Browsers draw MathML themselves, so formulas need no script."""

    def inline(match: re.Match[str]) -> str:
        return _as_mathml(match[1], "inline")

    def displayed(match: re.Match[str]) -> str:
        return f'<div class="formula">{_as_mathml(match[1], "block")}</div>'

    content = re.sub(r'<span class="arithmatex">\\\((.*?)\\\)</span>', inline, content, flags=re.DOTALL)
    return re.sub(r'<div class="arithmatex">\\\[(.*?)\\\]</div>', displayed, content, flags=re.DOTALL)


def _as_mathml(escaped: str, display: str) -> str:
    mathml = convert(html.unescape(escaped), display=display)
    # The converter writes a function's name like a variable's, with no space round it.
    return re.sub(r"<m[io]>(log|exp|det)</m[io]>", r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', mathml)
