# conda env create -f environment.yml; a test keeps this in step with pyproject.toml.
name: ttlearn
channels:
  - conda-forge
dependencies:
  - python>=3.11,<3.14
  - charset-normalizer>=3.3
  - filelock>=3.13
  - hydra-core>=1.3.2,<1.4
  - imagecodecs>=2024.6.1
  - joblib>=1.4
  - liac-arff>=2.5
  - llvmlite>=0.44
  - matplotlib>=3.8
  - mlflow>=3.9
  - numba>=0.61
  - numpy>=2.0
  - omegaconf>=2.3
  - pandas>=2.2
  - pillow>=10.3
  - platformdirs>=4.0
  - psutil>=5.9
  - pyarrow>=17.0
  - python-calamine>=0.4
  - scikit-learn>=1.6
  - scipy>=1.15
  - sqlalchemy>=2.0
  - threadpoolctl>=3.5
  - tqdm>=4.66
  - hatchling>=1.27
  - hypothesis>=6.100
  - openpyxl>=3.1
  - pytest>=8.0
  - pytest-xdist>=3.5
  - pip
  - pip:
      - hydra-joblib-launcher>=1.2
      - -e .
