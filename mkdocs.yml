# `make docs` builds this into site/. Paths in the nav start at the top of the repository:
# see website/repository.py. website/reference.py adds the API reference.
site_name: DiagGym
site_description: A reinforcement-learning benchmark whose optimum is known
use_directory_urls: false

nav:
  - Home: README.md
  - Tutorials:
      - Train an agent: docs/tutorial-training.md
      - Compare a heuristic with the optimum: docs/tutorial-heuristic.md
      - Use the ids in an experiment: docs/tutorial-experiment.md
  - The task:
      - The model: docs/model.md
      - The environment: docs/environment.md
      - Richer models: docs/extensions.md
      - Several servers: docs/servers.md
      - Populations: docs/populations.md
      - Playing: docs/play.md
      - The paper: docs/paper.md
  - Solving and scoring:
      - Solving: docs/solving.md
      - Scoring: docs/scoring.md
      - Simple rules: docs/simple-rules.md
      - Your own library: docs/libraries.md
      - Learning from logs: docs/offline.md
      - Off-policy evaluation: docs/off-policy-evaluation.md
  - The benchmark:
      - Benchmarking: docs/benchmark.md
      - Agents: docs/agents.md
      - Aids: docs/aids.md
      - Leaderboard: docs/leaderboard.md
  - Look-up:
      - Commands: docs/commands.md
      - Glossary: docs/glossary.md
      - Performance: docs/performance.md
      - Development: docs/development.md

strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the reader's own fonts, so that nothing comes from another host
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra_css: [website/style.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # The anchors that GitHub makes.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

hooks: [website/repository.py, website/reference.py]
watch: [README.md, diaggym, agents, benchmarks]

plugins:
  - search:
      # Also split names, so that "regret" finds `split_regret`.
      separator: '[\s\-_.,:()\[\]"/=]+'
  - mkdocstrings:
      handlers:
        python:
          paths: [., agents, benchmarks]
          options:
            extensions: [website/docstrings.py]
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
              warn_unknown_params: false  # tests/test_reference.py checks the arguments
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
            group_by_category: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
