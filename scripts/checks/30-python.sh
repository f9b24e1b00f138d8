#!/usr/bin/env bash
# The Python client: its types, both shells against the binary, its guide, and its packages.
set -euo pipefail
# shellcheck source=scripts/setup.sh
source scripts/setup.sh

need curl git openssl
build_for_tests
python_env client clients/python/requirements-test.txt

cd clients/python
mypy src
pytest --quiet
