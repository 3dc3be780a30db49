# These hooks run the tools of `make lint`, at the same versions. CONTRIBUTING.md says how to use them.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .setup/run --extra lint python -m ruff check --fix --force-exclude
        language: system
        types_or: [python, jupyter]
        require_serial: true
      - id: ruff-format
        name: ruff format
        entry: .setup/run --extra lint python -m ruff format --force-exclude
        language: system
        types_or: [python, jupyter, markdown]
        require_serial: true
      - id: mypy
        name: mypy
        entry: .setup/run --extra lint python -m mypy
        language: system
        files: ^((fdctrl|verification)/.*\.py|setup\.cfg)$
        pass_filenames: false
      - id: import-linter
        name: import-linter
        entry: .setup/run --extra lint lint-imports
        language: system
        files: ^(fdctrl/.*\.py|setup\.cfg)$
        pass_filenames: false
