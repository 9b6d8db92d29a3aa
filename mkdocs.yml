site_name: torchvarma
theme:
  name: material
  font: false
  features: [content.code.copy]
markdown_extensions: [tables, pymdownx.superfences, {toc: {permalink: true}}]
validation: {omitted_files: warn, anchors: warn}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_source: false
            show_root_toc_entry: false
            docstring_options: {warnings: false}
nav:
  - Getting started: index.md
  - Training networks:
      - What the maps do: maps.md
      - Your own layers: own-layers.md
      - Blocks: blocks.md
      - Correlated errors: correlated-errors.md
      - A trained forecaster: forecasters.md
      - neuralforecast and darts: frameworks.md
      - Lightning: lightning.md
      - Accelerators: accelerators.md
  - Fitting and forecasting:
      - Tutorial: tutorial.md
      - Fitting and forecasting: fitting.md
      - Which options go where: options.md
      - Seasons and regressors: seasons.md
      - Cointegration: cointegration.md
      - Latent factors: factors.md
      - Automatic orders: auto-fit.md
      - Dates and names: dates.md
      - Restrictions and penalties: restrictions.md
      - Bayes: bayes.md
      - Canonical PACF: canonical-pacf.md
      - Reading files: files.md
      - The command line: command-line.md
      - Coming from statsmodels: statsmodels.md
  - For everyone:
      - Saving and compatibility: saving.md
      - Performance: performance.md
      - When to use something else: alternatives.md
  - Contributing:
      - Architecture: architecture.md
      - The maths and its limits: maths.md
      - The search: search.md
      - The papers' experiments: papers.md
  - Reference:
      - reference/models.md
      - reference/functional.md
      - reference/parametrizations.md
      - reference/nn.md
      - reference/estimation.md
      - reference/analysis.md
      - reference/lightning.md
      - reference/data.md
      - reference/adapters.md
