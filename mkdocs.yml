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
  - how-it-works.md
  - Tasks:
      - forecast-sales.md
      - own-forecasts.md
      - model-selection.md
      - planning.md
      - quantiles.md
      - ratios.md
      - updating.md
  - Reference:
      - assumptions.md
      - forecasting.md
      - base-models.md
      - tables.md
      - command-line.md
      - plans.md
      - hierarchies.md
      - choosing.md
      - limits.md
      - intervals.md
      - ratio-rules.md
      - partial-fit.md
      - likelihood.md
      - scale.md
      - thresholds.md
      - api.md
  - Figures:
      - accuracy.md
      - performance.md
  - Coming from elsewhere:
      - upgrading.md
      - foreco.md
      - hierarchicalforecast.md
  - The inside:
      - extending.md
      - architecture.md
      - sources.md
