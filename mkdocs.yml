site_name: equilib
theme:
  name: material
  font: false # Fonts would come from the network.
  features: [navigation.sections, content.code.copy]
use_directory_urls: false # So that links also work without a server.
extra_css: [style.css]
exclude_docs: _build/
hooks: [docs/_build/formulas.py]
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.superfences
  - toc: {toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/_build/docstrings.py]
            docstring_style: null
            heading_level: 3
            members: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 96
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - Start here: index.md
  - Tutorials:
      - tutorials/power.md
      - tutorials/platoon.md
      - tutorials/merge.md
      - tutorials/calibration.md
      - tutorials/trade.md
  - Stating a problem:
      - models.md
      - labels.md
      - leader.md
      - diagnosis.md
      - modelling.md
      - nonlinear.md
      - roads.md
      - road-files.md
      - pyomo.md
      - coming-from.md
  - Solving it:
      - solvers.md
      - statuses.md
      - several.md
      - resolves.md
      - derivatives.md
      - layers.md
      - files.md
      - comparing.md
  - Evidence:
      - benchmarks.md
      - study.md
  - Reference:
      - Overview: api.md
      - reference/solving.md
      - reference/problems.md
      - reference/methods.md
      - reference/tools.md
  - Extending it:
      - plugins.md
      - architecture.md
validation:
  omitted_files: warn
  anchors: warn
