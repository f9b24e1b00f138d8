#!/usr/bin/env bash
# Unit tests, and black-box tests of the binary.
set -euo pipefail
# shellcheck source=scripts/setup.sh
source scripts/setup.sh

need_rust
need curl nginx:nginx-light prlimit:util-linux script:bsdutils strace redis-server
need_valkey

# Most tests wait on sockets, so more of them than cores can run at once.
cargo test --locked -- --test-threads 4

echo "Again on Valkey"
TEST_REDIS_SERVER="$VALKEY" cargo test --locked --lib --test server -- --test-threads 4 \
  --skip dialects:: redis cluster::
