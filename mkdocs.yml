site_name: equilib
theme: readthedocs
nav:
  - index.md
  - modelling.md
  - nonlinear.md
  - roads.md
  - solvers.md
  - statuses.md
  - files.md
  - resolves.md
  - comparing.md
  - plugins.md
  - benchmarks.md
  - study.md
  - api.md
  - architecture.md
validation:
  omitted_files: warn
  anchors: warn
