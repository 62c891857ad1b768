# Build with `make docs`. The site fetches nothing from other hosts, and also works when opened from files.
site_name: Epiloom
site_description: A compiler for epidemic and health-economic models
site_dir: build/site
strict: true

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  palette:
    primary: teal
    accent: teal
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - toc.follow

extra_css:
  - assets/site.css
extra:
  # Without a script of this name, the offline plugin would load one from another host.
  polyfills:
    - assets/iframe-worker.js

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 4

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          # The tree of links that the Makefile lays out as the installed package.
          paths: [!ENV [EPILOOM_PACKAGE_TREE, .]]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Tutorials:
      - A first study: tutorials/first-study.md
      - tutorials/from-a-paper.md
  - How-to guides:
      - Analyses: guides/analyses.md
      - guides/endemic-disease.md
      - guides/reactive-policies.md
      - guides/fitting.md
      - guides/random-models.md
      - guides/fitting-methods.md
      - Targets, walks and checks: guides/calibration.md
      - guides/forecasting.md
      - guides/age-bands.md
      - Tunnel states: guides/tunnels.md
      - guides/changing-inputs.md
      - guides/verify.md
      - guides/authoring.md
      - guides/editors.md
      - Small populations: guides/exact-engine.md
      - guides/large-runs.md
      - guides/upgrading.md
  - Reference:
      - reference/language.md
      - Time in a state: reference/time-in-state.md
      - reference/tables.md
      - reference/interface.md
      - reference/python.md
      - errors.md
      - reference/reliability.md
      - performance.md
      - Platforms: reference/platforms.md
      - reference/glossary.md
  - Published studies:
      - CEACOV: studies/ceacov.md
      - Sindh: studies/sindh.md
      - NCEM: studies/ncem.md
      - studies/edoka.md
      - Forecasting admissions: studies/admissions.md
      - studies/others.md
  - For contributors:
      - architecture.md
