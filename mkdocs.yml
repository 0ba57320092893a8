site_name: lightning-robust-cp
site_dir: build/site
strict: true
use_directory_urls: false # so that the site also opens from a folder
theme:
  name: readthedocs
  highlightjs: false
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_", "!^(estimate|check_width|of_ordered|shard|first_hal.*|can_be_split|remember_.*)$"]
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - tutorial.md
  - The method:
      - how-it-works.md
      - choosing.md
      - tasks.md
      - deployment.md
  - In practice:
      - capture.md
      - lightning.md
      - hardware.md
      - integrations.md
      - logging.md
      - command.md
      - serving.md
  - Evidence:
      - results.md
      - performance.md
  - Reference:
      - api.md
      - format.md
      - contributing.md
