# conda env create --file environment.yml && conda activate icjm
name: icjm
channels: [conda-forge]
dependencies:
  - python=3.12
  - make
  - pip
  - pip:
      - --requirement requirements.lock
      - --editable .
