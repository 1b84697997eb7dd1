site_name: kmtorch
site_dir: build/site
use_directory_urls: false
theme: {name: readthedocs, highlightjs: false}
hooks: [docs/site_hooks.py]
exclude_docs: "*.py\n__pycache__"
validation: {omitted_files: warn, anchors: warn, unrecognized_links: warn}
markdown_extensions: [pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            extensions: ["docs/site_hooks.py:Examples"]
            docstring_options: {returns_multiple_items: false}
            filters: ["!^_"]
nav:
  - index.md
  - Recommending: [ratings.md, lists.md, sequences.md, shop.md, features.md, model.md, own_models.md]
  - Wireless:
      [campaigns.md, channels.md, alignment.md, completion.md, phase_retrieval.md, pilots.md, multicast.md, learning.md, measurements.md]
  - Running: [configuration.md, scaling.md, solvers.md, upgrading.md]
  - Background: [glossary.md, benchmarks.md, papers.md, gallery.md, architecture.md]
