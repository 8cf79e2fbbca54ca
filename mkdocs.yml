site_name: lrpca
site_description: Learned Robust PCA in PyTorch
site_dir: build/site
strict: true
use_directory_urls: false # So that the pages also open straight from the disk.

nav:
  - Tutorial: index.md
  - install.md
  - Using it:
      - python.md
      - tables.md
      - real-data.md
      - estimator.md
      - series.md
      - tensors.md
      - video.md
      - scale.md
  - Methods:
      - methods.md
      - mathematics.md
      - network.md
  - Training:
      - training.md
      - own-module.md
      - extending.md
      - checkpoints.md
  - Measurements:
      - speed.md
      - reproduction.md
  - Reference:
      - reference/lrpca.md
      - reference/solvers.md
      - reference/nn.md
      - reference/training.md
  - Internals:
      - architecture.md
      - kernels.md

validation: # In a strict build, each warning is an error.
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # The site fetches nothing from the network.
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections

extra_css: [site.css]

markdown_extensions:
  - pymdownx.betterem:
      smart_enable: all # As on GitHub, the stars in ‖X − X*‖/‖X*‖ start no italics.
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
            filters: ["!^_"]
            heading_level: 3
            line_length: 100
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_full_path: false # Where a name is defined is not public.
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true
