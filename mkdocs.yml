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
  features: [content.code.copy, navigation.footer, navigation.sections, toc.integrate]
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
  - toc: {permalink: true, toc_depth: 2}
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      custom_templates: docs/scripts/templates
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_style: google
            extensions: [docs/scripts/subclasses.py]
            filters: public
            line_length: 100
            heading_level: 1
            inherited_members: true
            members_order: [__all__, source]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true
            signature_crossrefs: true
            summary: {classes: true, functions: true}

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
