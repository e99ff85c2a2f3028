# Zensical builds the site from this. Run `make docs`.
site_name: rot_net
use_directory_urls: false # The site then opens from a folder, with no server.
theme:
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
exclude_docs: |
  *.py
  __pycache__/
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.snippets: { check_paths: true }
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            show_if_no_docstring: true
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Guide:
      - guide/first-run.md
      - guide/faults.md
      - guide/spreadsheet.md
      - guide/parties.md
      - guide/own-code.md
  - Problems: [topology.md, spreadsheets.md, models.md, updates.md, features.md]
  - Running: [commands.md, faults.md, results.md, watching.md, containers.md]
  - Parties: [parties.md, shares.md, operating.md, privacy.md, threat-model.md]
  - Research: [studies.md, plots.md, own-method.md, own-messages.md]
  - Python: [python.md, api.md]
  - Background: [method.md, performance.md, glossary.md, wire-format.md]
  - architecture.md
