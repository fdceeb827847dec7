site_name: torch-grhmc
site_description: A sampler for Bayesian neural networks in PyTorch
site_dir: build/site
use_directory_urls: false # so that the site opens from a folder, with no server
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
exclude_docs: "*.py"
extra_css: [site.css]
hooks: [docs/hooks.py]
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
          options:
            preload_modules: [_grhmc_shared]
            show_root_heading: true
            show_source: false
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
            filters: ["!^_"]
nav:
  - Home: index.md
  - tutorial.md
  - Guides:
      - auto.md
      - networks.md
      - Pretrained models: pretrained.md
      - minibatches.md
      - using.md
      - interface.md
      - targets.md
      - adapters.md
      - tables.md
      - running.md
      - diagnostics.md
      - moving.md
  - Background:
      - glossary.md
      - method.md
      - benchmarks.md
      - paper.md
      - architecture.md
  - reference.md
