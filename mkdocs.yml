site_name: Foreband
site_dir: build/manual
# Plain .html links, so that the manual can be read from the disk with no server.
use_directory_urls: false
theme:
  name: mkdocs
  highlightjs: false # it would be fetched from the network
hooks:
  - docs/commands.py
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start:
      - index.md
      - tutorial.md
      - concepts.md
      - going-live.md
      - commands.md
  - Analysts:
      - forecast.md
      - backtest.md
      - score.md
      - files.md
      - covariates.md
      - response.md
      - ensemble.md
      - pretrained.md
      - own-models.md
      - regressors.md
      - tensors.md
      - explain.md
      - accuracy.md
      - robustness.md
      - benchmarks.md
  - Streams:
      - messages.md
      - input.md
      - mqtt.md
      - weather.md
      - dirty-data.md
      - alerts.md
      - schedules.md
      - totals.md
      - hierarchy.md
      - congestion.md
      - events.md
      - history.md
      - archive.md
      - api.md
      - guarantees.md
  - Operations:
      - settings.md
      - deployment.md
      - access.md
      - monitoring.md
      - runbook.md
      - models.md
      - retraining.md
      - performance.md
  - Methods:
      - methods.md
      - recipes.md
      - regressions.md
      - decomposers.md
  - Studies:
      - analysis.md
      - risk.md
      - risk-state.md
      - factor-index.md
      - overnight.md
      - bursts.md
  - Internals:
      - architecture.md
      - state.md
      - testing.md
