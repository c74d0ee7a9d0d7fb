site_name: dicali
site_description: Calibrate a model's predictions toward a known distribution.
use_directory_urls: false  # so that site/index.html opens from disk
theme:
  name: material
  font: false  # which would come from another host
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [tables.css]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warnings: false}
            docstring_section_style: list
            extensions: [.ci/doctests.py]
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Overview: index.md
  - changelog.md
  - Tutorials:
      - Downscaling over Iberia: tutorials/downscaling.md
      - Rain at Frankfurt: tutorials/frankfurt.md
      - An emulator of ERA5: tutorials/emulator.md
  - How-to guides:
      - guides/install.md
      - guides/choosing.md
      - guides/callback.md
      - guides/tuning.md
      - guides/forecasts.md
      - guides/hybrid.md
      - guides/emulators.md
      - guides/files.md
      - guides/projections.md
      - guides/simulations.md
      - guides/comparison.md
      - guides/contributing.md
  - Reference:
      - reference/api.md
      - reference/method.md
      - reference/callback.md
      - reference/files.md
      - reference/comparison.md
      - reference/scaling.md
      - reference/pyqg.md
      - reference/formats.md
      - reference/architecture.md
  - Studies:
      - studies/tuning.md
      - studies/forecasts.md
      - studies/downscaling.md
      - studies/projections.md
      - studies/emulators.md
      - studies/hybrid.md
      - studies/lds.md
      - studies/pco2.md
      - studies/qg.md
      - studies/accuracy.md
      - studies/benchmarks.md
