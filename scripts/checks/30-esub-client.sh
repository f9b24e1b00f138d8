#!/usr/bin/env bash
# The unmodified esub client from PyPI, against the binary.
set -euo pipefail
# shellcheck source=scripts/setup.sh
source scripts/setup.sh

build_for_tests
python_env esub-client tests/esub_client/requirements.txt

pytest --quiet tests/esub_client
