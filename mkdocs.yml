site_name: dli
site_description: Distributed optimisation and control on a graph of agents
site_dir: build/site
strict: true
# So that the site also opens from a folder, without a server.
use_directory_urls: false
exclude_docs: "*.py\n__pycache__/"

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences:
      custom_fences:
        - name: mermaid
          class: mermaid
          format: !!python/name:pymdownx.superfences.fence_code_format

nav:
  - Home: index.md
  - tutorial.md
  - choosing.md
  - How-to guides:
      - coupled.md
      - python.md
      - plants.md
      - devices.md
      - asynchronous.md
      - controllers.md
      - feeders.md
      - compose.md
      - kubernetes.md
      - testbed.md
      - slurm.md
      - sweeps.md
      - watching.md
      - failures.md
      - extending.md
  - Reference:
      - scenario.md
      - input.md
      - results.md
      - api.md
      - metrics.md
      - interface.md
      - glossary.md
  - Explanation:
      - solvers.md
      - safety.md
      - privacy.md
      - methods.md
      - guarantees.md
      - performance.md
      - architecture.md
      - protocol.md
