#!/usr/bin/env bash
# Formatters and linters, on all code.
set -euo pipefail
# shellcheck source=scripts/setup.sh
source scripts/setup.sh

need_rust
need shellcheck
python_env lint scripts/requirements-lint.txt

python3 scripts/imports.py
cargo fmt --check
cargo clippy --locked --all-targets -- --deny warnings
ruff check .
ruff format --check .
find . \( -name target -o -name node_modules \) -prune -o -name '*.sh' -print0 |
  xargs -0 shellcheck --external-sources .ci/run
