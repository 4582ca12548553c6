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
  - models.md
  - sbml.md
  - data.md
  - methods.md
  - comparing.md
  - inference.md
  - own-filter.md
  - particles.md
  - commands.md
  - parallel.md
  - mathematics.md
  - paper.md
  - performance.md
  - limits.md
  - compatibility.md
  - architecture.md
  - api.md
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
