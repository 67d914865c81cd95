site_name: gpucsem
site_description: Marine CSEM processing, from time series to responses for inversion
strict: true
use_directory_urls: false  # so that the site also opens from a folder
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # which would be fetched from the internet
  features: [content.code.copy, navigation.sections, navigation.footer]

extra_css: [tables.css]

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
            docstring_style: numpy
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            heading_level: 3
            members: false
            separate_signature: true
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Walk-throughs: [tutorial.md, contractor.md]
  - Input: [ingest.md, tables.md, screening.md]
  - Results: [report.md, flags.md, calibration.md, editing.md, export.md, python.md]
  - Shallow water and design: [separation.md, interferometry.md, waveforms.md, simulation.md]
  - Running at scale: [cloud.md, service.md, gpu.md]
  - How it works: [theory.md, methods.md, measurements.md, architecture.md]
  - Reference: [commands.md, settings.md, stores.md, glossary.md, api.md]
