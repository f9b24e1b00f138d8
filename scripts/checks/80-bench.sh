#!/usr/bin/env bash
# The benchmark: its lints, its unit tests, and every workload at a tiny size.
set -euo pipefail
# shellcheck source=scripts/setup.sh
source scripts/setup.sh

build_for_tests

cargo fmt --check --manifest-path benches/Cargo.toml
package=(--locked --manifest-path benches/Cargo.toml)
cargo clippy "${package[@]}" --all-targets -- --deny warnings
cargo test "${package[@]}"
benches/run.sh --quick --esubd "$ESUBD" --out "$TARGET/bench-quick" >/dev/null
