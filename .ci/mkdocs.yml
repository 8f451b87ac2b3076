site_name: phaserjax
docs_dir: ../docs
site_dir: ../site
strict: true
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - Tutorials: [tutorial.md, blocks.md]
  - How to:
      - recording.md
      - capture.md
      - boards.md
      - undo.md
      - export.md
      - report.md
      - research.md
      - flax.md
      - batch.md
      - clusters.md
      - contributing.md
  - Explanation: [method.md, accuracy.md, benchmarks.md, experiments.md]
  - Reference: [model.md, python.md, reference.md, cli.md, model-file.md]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../src]
          options:
            show_root_heading: true
            show_source: false
            heading_level: 3
            # Several parameters may share one line, as "x, y: …".
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
