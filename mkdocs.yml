site_name: rtattitude
site_dir: build/site
use_directory_urls: false  # so that it can be read from a disk, with no server
exclude_docs: |
  /hooks.py
  __pycache__/

theme:
  name: material
  font: false  # nothing is fetched from the network
  features: [navigation.sections, content.code.copy]

hooks: [docs/hooks.py]
markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.snippets: {check_paths: true}

validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}

nav:
  - index.md
  - Tutorials:
      - guide-bench.md
      - guide-gondola.md
      - guide-ascent.md
      - guide-ground.md
      - guide-python.md
  - How-to guides:
      - camera-design.md
      - planning.md
      - guide-stars.md
      - hardware.md
      - drivers.md
      - bench.md
      - diagnose.md
      - calibration.md
      - focal-plane.md
      - flight.md
      - monitor.md
      - logs.md
      - import.md
      - bridges.md
      - solve.md
      - reconstruction.md
      - cluster.md
      - testing.md
  - Reference:
      - commands.md
      - config.md
      - coarse-sensors.md
      - bus.md
      - operations.md
      - library.md
      - simulator.md
      - faults.md
      - filter.md
      - tuning.md
      - performance.md
      - glossary.md
  - Theory:
      - architecture.md
      - theory.md
      - star-camera.md
      - gyro.md
      - self-calibration.md
