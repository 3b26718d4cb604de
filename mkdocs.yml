site_name: saea_torch
strict: true
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
validation:
  anchors: warn
  nav: {omitted_files: warn}
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences, toc: {permalink: true, toc_depth: 3}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warnings: false}
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - Start: [start/function.md, start/simulator.md, start/lab.md]
  - Guides:
      - guides/choosing.md
      - guides/variables.md
      - guides/constraints.md
      - guides/formulas.md
      - guides/robust-design.md
      - guides/calibration-and-noise.md
      - guides/earlier-work.md
      - guides/coarse.md
      - guides/long-runs.md
      - guides/workers.md
      - guides/ask-and-tell.md
      - guides/other-libraries.md
      - guides/understanding.md
      - guides/surrogates.md
      - guides/many-runs.md
      - guides/gpu.md
      - guides/studies.md
  - Reference:
      - reference/api.md
      - reference/problem-file.md
      - reference/programs.md
      - reference/default.md
      - reference/methods.md
      - reference/authors.md
      - reference/architecture.md
      - reference/run-file.md
      - reference/glossary.md
  - Evidence: [evidence/papers.md, evidence/quality.md, evidence/speed.md, evidence/reliability.md]
