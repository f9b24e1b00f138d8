#!/usr/bin/env bash
# fuzz.sh [SECONDS] [TARGET...]  Fuzzes each parser in turn; see docs/testing.md.
set -euo pipefail
cd "$(dirname "$0")/.."
# shellcheck source=scripts/setup.sh
source scripts/setup.sh

seconds="${1:-120}"
[[ $seconds =~ ^[1-9][0-9]*$ ]] || fail "usage: scripts/fuzz.sh [SECONDS] [TARGET...]"

need_rust
need c++:g++
PATH="$PATH:$TARGET/tools/bin"
command -v cargo-fuzz >/dev/null || cargo install cargo-fuzz --locked --debug --root "$TARGET/tools"

targets=("${@:2}")
[[ ${#targets[@]} -gt 0 ]] || mapfile -t targets < <(cargo fuzz list)
for target in "${targets[@]}"; do
  [[ -d fuzz/seeds/$target ]] || fail "no such target: $target"
  echo "== $target"
  mkdir -p "fuzz/corpus/$target"
  # Sanitizers need a nightly compiler, and the parsers have no unsafe code.
  nice cargo fuzz run --sanitizer none --debug-assertions "$target" \
    "fuzz/corpus/$target" "fuzz/seeds/$target" -- \
    -max_total_time="$seconds" -max_len=10000 -timeout=10 -verbosity=0 -print_final_stats=1
done
