# python3 run.py docs builds the site. manual/site.py adds the home page, the notebooks and the indexes.
site_name: ipmstats
strict: true
hooks: [manual/site.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # Fonts would come from the network.
  icon: { logo: material/sprout }
  palette: { primary: teal, accent: teal }
  features: [navigation.tabs, navigation.footer, toc.integrate, content.code.copy, search.highlight]
extra_css: [assets/manual.css]
extra:
  generator: false
  polyfills: [assets/iframe-worker.js]  # The offline plugin would otherwise load one from the network.

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 2
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - md_in_html
  - tables
  - toc: { permalink: true }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How to:
      - how-to/decline.md
      - how-to/manage.md
      - how-to/choose-a-model.md
      - how-to/missed-animals.md
      - how-to/trees.md
      - how-to/ipmr-and-lefko3.md
      - recipes.md
  - Explanations:
      - explanation/kernel.md
      - explanation/census-timing.md
      - explanation/intervals.md
      - explanation/ess.md
      - glossary.md
  - Topics:
      - The census: [drafting.md, census.md, files.md, several-species.md, uneven-intervals.md, detection.md]
      - Vital rates: [fitting.md, families.md, smooths.md, recruitment.md, comparing.md, likelihood.md]
      - Kernels: [kernels.md, hindcast.md, simulating.md]
      - Analysis: [deterministic.md, environments.md, stochastic.md, evolution.md]
      - Intervals: [uncertainty.md, posterior.md, long-runs.md]
      - Other people's work: [datasets.md, padrino.md, from-r.md, agreement.md, papers.md]
  - Reference:
      - commands.md
      - report.md
      - model-file.md
      - reference/keys.md
      - warnings.md
      - reference/warnings.md
      - pictures.md
      - api.md
      - Docstrings: []  # Filled by manual/site.py, as is Notebooks.
      - For developers: [architecture.md, writing-the-manual.md]
  - Notebooks: []
