site_name: torch-ekf
site_description: PyTorch optimizers that train networks with the extended Kalman filter

theme:
  name: material
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections

nav:
  - Home: index.md
  - Guide:
      - Getting started: getting-started.md
      - Identifying a plant: identify.md
      - Choosing an optimizer: choosing.md
      - Your own units: units.md
      - Recurrent networks: recurrent.md
      - Grey-box models: grey-box.md
      - Online learning: online.md
      - Schedules: schedules.md
      - Lightning: lightning.md
      - Other training tools: integrations.md
      - Distributed training: distributed.md
      - Checkpoints: checkpoints.md
      - Deployment: deployment.md
      - Troubleshooting: troubleshooting.md
  - Background:
      - The maths: maths.md
      - The papers: papers.md
      - Results: results.md
      - Speed: speed.md
      - Architecture: architecture.md
  - API reference: api.md

validation:
  anchors: warn

markdown_extensions:
  - admonition
  - tables
  - toc:
      permalink: true
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences

extra_javascript:
  - https://unpkg.com/mathjax@3/es5/tex-mml-chtml.js

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            members_order: source
            merge_init_into_class: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
