site_name: ppa_torch
site_description: Differentiable optimisation layers for PyTorch
use_directory_urls: false  # So that the built site also opens from disk.

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            members_order: __all__
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false
            show_bases: false
            docstring_section_style: list

nav:
  - Start:
      - index.md
      - tutorial.md
      - gallery.md
      - migrating.md
  - A layer in a network:
      - layers.md
      - reconstruction.md
      - sparse-coding.md
      - gradients.md
      - deployment.md
  - Training an unrolled solver:
      - training.md
      - recipes.md
  - Restoring images:
      - restoration.md
      - blind.md
      - learned.md
      - files.md
      - volumes.md
  - Solvers:
      - mathematics.md
      - methods.md
      - extending.md
  - Reference:
      - reference/layers.md
      - reference/imaging.md
      - reference/kernels.md
      - reference/operators.md
      - reference/priors.md
      - reference/functions.md
      - reference/problems.md
      - reference/models.md
      - reference/methods.md
  - The project:
      - benchmarks.md
      - architecture.md
