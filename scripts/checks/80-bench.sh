#!/usr/bin/env bash
# The benchmark: its lints, its unit tests, and every workload at a tiny size.
set -euo pipefail
# shellcheck source=scripts/setup.sh
source scripts/setup.sh

# Prints "IMPORTER IMPORTED" for the modules under this folder. A folder imports its own files.
imports() {
  local file module folder name
  for file in *.rs */*.rs; do
    module=${file%.rs} folder=$(dirname "$file")
    module=${module%/mod}
    echo "$folder $module"
    sed -nE "s|^use crate::(\w+).*|$module \1|p" "$file"
    sed -nE 's/^use super::(\w+|\{[^}]*).*/\1/p' "$file" | tr -cs '[:alnum:]_' '\n' |
      while read -r name; do
        [[ -z $name ]] && continue
        [[ -e $folder/$name.rs ]] && echo "$module $folder/$name" || echo "$module $folder"
      done
  done
}

(cd benches/src && imports) | tsort >/dev/null || fail "the benchmark's imports form a circle"

build_for_tests

cargo fmt --check --manifest-path benches/Cargo.toml
package=(--locked --manifest-path benches/Cargo.toml)
cargo clippy "${package[@]}" --all-targets -- --deny warnings
cargo test "${package[@]}"
benches/run.sh --quick --esubd "$ESUBD" --out "$TARGET/bench-quick" >/dev/null
"$TARGET/python/bench/bin/mypy" --strict benches/programs
