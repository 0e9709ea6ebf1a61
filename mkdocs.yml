# The manual as a site: `pip install -e ".[docs]"`, and then `mkdocs serve`.
site_name: cqrkit
use_directory_urls: false  # so that the built site also opens without a server
hooks: [docs/site/pages.py]
extra_css: [site/wide.css]
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - def_list
  - attr_list
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Start:
      - guide.md
      - Examples: examples/index.md
      - from-r.md
  - Analyse data:
      - formulas.md
      - splines.md
      - levels.md
      - selection.md
      - inference.md
      - tuning.md
      - output.md
  - Research and teach:
      - stages.md
      - extending.md
      - solvers.md
      - studies.md
      - method.md
      - paper.md
      - measurements.md
  - Reference:
      - api.md
      - reference/model.md
      - reference/atoms.md
      - reference/stages.md
      - reference/tools.md
      - reference/plots.md
      - reference/studies.md
      - reference/errors.md
      - reference/details.md
      - limits.md
      - upgrading.md
      - contributing.md
not_in_nav: examples/*.md
