site_name: hedgerow
site_dir: build/manual
strict: true
theme: readthedocs
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
hooks: [docs/staging.py]
exclude_docs: |
  *.py
  __pycache__/
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [build/source]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
nav:
  - index.md
  - choosing.md
  - Models: [boundary.md, fields.md, horseshoe.md, sources.md, spline.md, additive.md, ksbound.md, texture.md]
  - Using: [command.md, files.md, noise.md, editing.md, batches.md, inference.md, warnings.md]
  - Measured: [results.md, calibration.md, speed.md]
  - Reference: [reference.md, adding.md, developing.md]
