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

case "${SOAK_NODES:-}" in
  "") runs=(one_node three_nodes) ;;
  1) runs=(one_node) ;;
  3) runs=(three_nodes) ;;
  *) fail "SOAK_NODES must be 1 or 3" ;;
esac
length="$SOAK_MINUTES minutes"
[[ -z ${SOAK_OPERATIONS:-} ]] || length="$SOAK_OPERATIONS operations"

echo "Soaking for $length with seed $SOAK_SEED"
exec cargo test --locked --profile "${SOAK_PROFILE:-profiling}" --test soak -- \
  --ignored --nocapture --test-threads 1 "${runs[@]}"
