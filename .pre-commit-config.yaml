# The linters, which .ci/run also takes from here. They run in the active environment, since two of
# them need the package and its dependencies: see "Set up" in docs/contributing.md.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check .
        language: system
        pass_filenames: false
      - id: ruff-format
        name: ruff format
        entry: ruff format --check .
        language: system
        pass_filenames: false
      - id: cython-lint
        name: cython-lint
        entry: cython-lint
        language: system
        files: \.(pyx|pxd)$
      - id: mypy
        name: mypy
        entry: mypy lwfast
        language: system
        files: ^(lwfast/|pyproject\.toml)
        pass_filenames: false
      - id: stubs
        name: the stubs match the kernels
        entry: python -P .ci/check_stubs.py
        language: system
        files: \.(pyx|pyi)$
        pass_filenames: false
