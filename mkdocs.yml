site_name: jaxcredit
site_description: Correlated corporate default risk in JAX
# Links name their files, so that the site opens from a folder as well as from a server.
use_directory_urls: false
exclude_docs: /scripts/
hooks: [docs/scripts/hooks.py]
watch: [README.md, CONTRIBUTING.md, jaxcredit]

theme:
  name: material
  font: false   # the reader's own fonts: the site fetches nothing
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.top, toc.follow]
  palette:
    primary: blue grey
    accent: blue
extra:
  generator: false
extra_css: [site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_style: google
            filters: public
            heading_level: 1
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true

# docs/scripts/hooks.py adds the home page, which is README.md, and fills "Reference" with a page for each package.
nav:
  - Home: index.md
  - Start here:
      - Tutorial: tutorial.md
      - Case study: case_study.md
      - choosing.md
      - data.md
      - terms.md
  - Default models:
      - intensity.md
      - hierarchical.md
      - frailty.md
      - own_model.md
      - likelihoods.md
  - Testing a model:
      - validation.md
      - clustering.md
  - Losses:
      - portfolio.md
      - gradients.md
  - Other models:
      - regimes.md
      - comovement.md
      - cir.md
      - merton.md
  - Running studies:
      - config.md
      - results.md
      - scaling.md
      - performance.md
      - limits.md
  - Reference:
      - api.md
  - About:
      - bibliography.md
      - upgrading.md
      - CONTRIBUTING.md
