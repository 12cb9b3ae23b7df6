site_name: feederguard
site_description: Secure voltage estimation for distribution feeders under meter attacks
strict: true
exclude_docs: |
  /*.py
  __pycache__/
hooks:
  - docs/site_hooks.py
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
nav:
  - index.md
  - tutorial.md
  - Studies:
      - scenarios.md
      - grids.md
      - opendss.md
      - inverters.md
      - field.md
      - calibration.md
      - attacks.md
      - tables.md
      - results.md
      - reports.md
      - audit.md
      - campaigns.md
      - coupling.md
  - Methods:
      - method.md
      - intervals.md
      - observers.md
      - benchmarks.md
  - Reference:
      - api.md
      - attributes.md
      - architecture.md
