# The hooks run the pinned tools in .venv, so they agree with `make lint` and download nothing. Run `make setup` first.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        language: system
        entry: .venv/bin/ruff check --fix
        types: [python]
      - id: ruff-format
        name: ruff format
        language: system
        entry: .venv/bin/ruff format
        types: [python]
      - id: mypy
        name: mypy
        language: system
        entry: .venv/bin/mypy
        files: ^(operator/.*\.py|pyproject\.toml)$
        pass_filenames: false
      - id: import-linter
        name: import-linter
        language: system
        entry: .venv/bin/lint-imports --no-logo
        files: ^(operator/.*\.py|pyproject\.toml)$
        pass_filenames: false
      - id: generate
        name: generated files are fresh
        language: system
        entry: .venv/bin/python scripts/generate.py
        files: ^(operator/|crds/|charts/|examples/|docs/reference\.md$|scripts/generate\.py$)
        pass_filenames: false
