site_name: reconcile
use_directory_urls: false
theme:
  name: material
  font: false
markdown_extensions:
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            filters: ["!^_"]
            merge_init_into_class: true
            show_root_heading: true
            show_source: false
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - forecasting.md
  - base-models.md
  - tables.md
  - ratios.md
  - command-line.md
  - planning.md
  - assumptions.md
  - hierarchies.md
  - choosing.md
  - model-selection.md
  - updating.md
  - limits.md
  - intervals.md
  - likelihood.md
  - scale.md
  - performance.md
  - accuracy.md
  - thresholds.md
  - upgrading.md
  - foreco.md
  - hierarchicalforecast.md
  - extending.md
  - architecture.md
  - api.md
  - sources.md
