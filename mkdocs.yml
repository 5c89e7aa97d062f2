site_name: dolfinx-tamed
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - install.md
  - tutorial.md
  - gallery.md
  - method.md
  - noise.md
  - equations.md
  - studies.md
  - passage.md
  - patterns.md
  - case-file.md
  - meshes.md
  - initial.md
  - files.md
  - paraview.md
  - python.md
  - api.md
  - validation.md
  - performance.md
  - clusters.md
  - architecture.md
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            merge_init_into_class: true
