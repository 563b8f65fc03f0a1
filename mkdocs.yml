site_name: equilib
theme:
  name: material
  font: false # Fonts would come from the network.
  features: [navigation.sections, content.code.copy]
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
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warnings: false, warn_unknown_params: false}
            heading_level: 3
            members: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - Tutorials:
      - tutorials/power.md
      - tutorials/platoon.md
      - tutorials/calibration.md
  - Stating a problem:
      - models.md
      - modelling.md
      - nonlinear.md
      - roads.md
      - pyomo.md
      - coming-from.md
  - Solving it:
      - solvers.md
      - statuses.md
      - resolves.md
      - derivatives.md
      - layers.md
      - files.md
      - comparing.md
  - Evidence:
      - benchmarks.md
      - study.md
  - Reference:
      - api.md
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
