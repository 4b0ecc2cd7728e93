ci:
  autofix_commit_msg: Apply pre-commit's fixes
  autoupdate_commit_msg: Update pre-commit's hooks
  autoupdate_schedule: monthly
  skip: [mypy]

# The samples of stored formats must stay as they were written.
exclude: /samples/

repos:
  - repo: https://github.com/pre-commit/pre-commit-hooks
    rev: v6.0.0
    hooks:
      - id: check-added-large-files
      - id: check-merge-conflict
      - id: check-toml
      - id: check-yaml
      - id: end-of-file-fixer
      - id: trailing-whitespace
  - repo: https://github.com/astral-sh/ruff-pre-commit
    rev: v0.17.8
    hooks:
      - id: ruff-check
        args: [--fix, --show-fixes]
        types_or: [python]
      - id: ruff-format
        types_or: [python, markdown]
  - repo: https://github.com/codespell-project/codespell
    rev: v2.4.3
    hooks:
      - id: codespell
        additional_dependencies: ["tomli; python_version < '3.11'"]
  # mypy needs the package's dependencies, so it runs in the development environment.
  - repo: local
    hooks:
      - id: mypy
        name: mypy
        entry: mypy
        language: system
        files: ^zfit_f2f/
        pass_filenames: false
