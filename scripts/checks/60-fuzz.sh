#!/usr/bin/env bash
# The fuzz targets still fit the parsers that they include. scripts/fuzz.sh runs them.
set -euo pipefail
# shellcheck source=scripts/setup.sh
source scripts/setup.sh

need_rust

cargo fmt --check --manifest-path fuzz/Cargo.toml
cargo clippy --locked --no-default-features --manifest-path fuzz/Cargo.toml -- --deny warnings
