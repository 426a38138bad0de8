site_name: cspi
site_description: Move a cutoff on a score only when an experiment shows that it is safe.
site_dir: build/site
use_directory_urls: false  # So that the pages open from a folder, with no server.
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/front_page.py]

nav:
  - Home: index.md
  - Learn:
      - From an experiment to a rollout: tutorial.md
      - The loop: loop.md
  - How to:
      - Prepare the data: data.md
      - Try settings with a dry run: dry-run.md
      - Choose a method: methods.md
      - Choose the score and the treatment: choosing.md
      - Read the report: report.md
      - Plan the next experiment: plan.md
      - Work from Python: python.md
      - Compare and reproduce: comparing.md
      - Review on a schedule: schedules.md
      - Roll out and serve: rollout.md
      - Serve over HTTP, with a console: serving.md
      - Run the servers: servers.md
      - Run on Dask: dask.md
  - Reference:
      - Settings: settings.md
      - Health checks: health.md
      - The record: record.md
      - Python API: api.md
      - Glossary: glossary.md
  - Background:
      - Statistics: statistics.md
      - The study: study.md
      - Speed and memory: performance.md
      - Development: development.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # The theme would fetch its fonts from Google.
  features: [content.code.copy, navigation.footer, navigation.sections]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

extra_css: [manual.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            extensions: [docs/real_defaults.py]
            heading_level: 3
            line_length: 80
            members_order: source
            separate_signature: true
            show_root_heading: true
            show_source: false
