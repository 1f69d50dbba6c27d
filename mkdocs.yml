site_name: torch_cbo
site_dir: build/site
strict: true
use_directory_urls: false
theme: readthedocs
hooks: [scripts/site_hooks.py]
validation: {anchors: warn, unrecognized_links: warn}
not_in_nav: /source/
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            docstring_options: {warnings: false}
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc:
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
extra_javascript:
  - https://cdnjs.cloudflare.com/ajax/libs/mathjax/3.2.2/es5/tex-mml-chtml.js
nav:
  - Start: [index.md, tutorial.md, choosing.md]
  - Training a model: [closures.md, per_sample.md, fine_tuning.md, black_box.md, settings.md, lightning.md, frameworks.md]
  - Minimising a function: [minimize.md, ask_and_tell.md]
  - Studying CBO: [method.md, variants.md, cbxpy.md]
  - Reference: [examples.md, benchmarks.md, api.md, contributing.md]
