site_name: riskrace
theme: readthedocs
use_directory_urls: false
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - Guide:
      - guide/tutorial.md
      - guide/choosing.md
      - guide/data.md
      - guide/checks.md
      - guide/analysis.md
      - guide/formulas.md
      - guide/prediction.md
      - guide/interpretation.md
      - guide/validation.md
      - guide/comparison.md
      - guide/stack.md
      - guide/from_r.md
      - guide/reliability.md
      - guide/studies.md
      - guide/scaling.md
      - guide/functional.md
      - guide/glossary.md
  - Methods:
      - methods/racing.md
      - methods/outcomes.md
      - methods/deep.md
      - methods/classifier.md
      - methods/gp.md
      - methods/hcrm.md
      - methods/classical.md
      - methods/uncertainty.md
      - methods/convergence.md
  - Reference:
      - reference/configuration.md
      - reference/api.md
      - reference/storage.md
      - reference/architecture.md
      - reference/bibliography.md
  - Evidence:
      - evidence/accuracy.md
      - evidence/benchmarks.md
      - evidence/coverage.md
      - evidence/against_r.md
      - evidence/papers.md
