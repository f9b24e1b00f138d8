#!/usr/bin/env bash
# soak.sh [MINUTES] [SEED]  Traffic and faults against one node and then three; see docs/testing.md.
set -euo pipefail
cd "$(dirname "$0")/.."
# shellcheck source=scripts/setup.sh
source scripts/setup.sh

export SOAK_MINUTES="${1:-10}" SOAK_SEED="${2:-$RANDOM}"
[[ $# -le 2 && $SOAK_MINUTES =~ ^[0-9]*\.?[0-9]+$ && $SOAK_SEED =~ ^[0-9]+$ ]] ||
  fail "usage: ./run.sh soak [MINUTES] [SEED], both numbers"

need_rust
need redis-server

echo "Soaking for $SOAK_MINUTES minutes with seed $SOAK_SEED"
exec cargo test --locked --profile "${SOAK_PROFILE:-profiling}" --test soak -- \
  --ignored --nocapture --test-threads 1 one_node three_nodes
