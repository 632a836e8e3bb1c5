# The manual as a site: `mkdocs serve`, or `mkdocs build` into site/. Both need the extra `docs`.
site_name: pp_congestion
site_description: Transmission congestion management for pandapower
strict: true
use_directory_urls: false

nav:
  - Start:
      - Overview: index.md
      - A ten-minute tour: notebooks/tour.md
      - Is my net fit for a study?: check.md
      - What does "secure" cover?: verdict.md
      - Units, limits and errors: conventions.md
      - Grids to try: cases.md
  - Operator:
      - What is overloaded?: congestion.md
      - What is the cheapest fix?: redispatch.md
      - Can I switch, or act after the outage?: remedies.md
      - Do the voltages hold?: ac.md
      - Who pays?: allocation.md
      - What moves this flow?: sensitivities.md
      - Can I rely on demand response?: demand-response.md
  - Planner:
      - What does a year cost?: time-series.md
      - How much more can connect?: hosting-capacity.md
      - Which reinforcement pays?: reinforcements.md
      - Notebooks:
          - notebooks/planning_grid.md
          - notebooks/planning_year.md
  - Market analyst:
      - What are the prices?: markets.md
      - What do storage and ramps change?: periods.md
      - How much can zones trade?: flow-based.md
      - Where should zones lie?: zones.md
      - Which zone pays?: zone-bills.md
      - What is a right worth?: hedges.md
      - Which trade causes the overload?: transactions.md
      - What should buyers be told?: signals.md
      - Notebooks:
          - notebooks/zones_week.md
  - Data in and out:
      - Grid files: grids.md
      - Tables: files.md
      - PyPSA networks: pypsa.md
      - Reports: reports.md
      - Plots: plots.md
      - Command line: command-line.md
  - Evidence:
      - Validation: validation.md
      - PGLib: validation-pglib.md
      - Speed: speed.md
      - thesis.md
      - The sources, recomputed:
          - notebooks/zhao2019.md
          - notebooks/clusters118.md
          - notebooks/song39.md
          - notebooks/transactions57.md
          - notebooks/tabandeh24.md
  - Reference:
      - Functions and classes: reference.md
      - Versions: versions.md
      - Architecture: architecture.md

not_in_nav: /reference/
exclude_docs: /hooks/
watch: [notebooks, pp_congestion]

validation:
  nav:
    omitted_files: warn
  links:
    absolute_links: warn
    anchors: warn
    unrecognized_links: warn

theme:
  name: material
  font: false  # the theme would fetch its fonts from another host
  icon:
    logo: material/transmission-tower
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
    - search.highlight
extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - toc:
      permalink: true

hooks:
  - docs/hooks/notebooks.py
  - docs/hooks/reference.py
  - docs/hooks/hosts.py

plugins:
  - search:
      separator: '[\s\-,:!=\[\]()"`/]+|\.(?!\d)'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options:  # one entry may describe several arguments, and the signature has the types
              warn_missing_types: false
              warn_unknown_params: false
            docstring_section_style: list
            extensions: [docs/hooks/docstrings.py]
            filters: ["!^_", "!^lines$"]
            heading_level: 1
            line_length: 90
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true
