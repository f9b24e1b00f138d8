#!/usr/bin/env bash
# The Durable Streams conformance suite and its unmodified clients, on SQLite and on Redis.
set -euo pipefail
# shellcheck source=scripts/setup.sh
source scripts/setup.sh

need redis-server
need_node
build_for_tests
python_env durable-streams tests/durable_streams/requirements.txt

cd tests/durable_streams
npm ci --silent
# We answer forks with 501.
npx --no -- vitest run --testTimeout 60000 --testNamePattern '^(?!.*Fork - )'
