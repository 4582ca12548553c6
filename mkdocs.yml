site_name: rn_ssm
strict: true
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - pomp.md
  - Models and data:
      - models.md
      - sbml.md
      - data.md
  - Methods:
      - methods.md
      - study.md
      - comparing.md
      - own-filter.md
      - particles.md
  - Inference:
      - filtering.md
      - inference.md
      - posteriors.md
      - many-series.md
  - Running it:
      - commands.md
      - parallel.md
      - performance.md
      - limits.md
  - How it works:
      - mathematics.md
      - simulation.md
      - gaussian-filters.md
      - mixture.md
      - lattice-filters.md
      - sampling.md
      - paper.md
  - Reference:
      - data-reference.md
      - api.md
      - compatibility.md
      - architecture.md
      - related.md
markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members_order: source
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            filters: ["!^_"]
