#!/usr/bin/env bash
# The JavaScript client: its types, Node and Chromium against the binary, its guide, and its tarball.
set -euo pipefail
# shellcheck source=scripts/setup.sh
source scripts/setup.sh

need chromium
need_node
build_for_tests

cd clients/js
npm install --no-audit --no-fund --loglevel error
npx tsc --project src
npx tsc --outDir "$TARGET/js-types"
if ! { node join.js | cmp esubd.js && cmp esubd.d.ts "$TARGET/js-types/esubd.d.ts"; }; then
  fail "esubd.js or esubd.d.ts is out of date: run 'npm run build' in clients/js"
fi

# Node 20 hides its WebSocket behind a flag.
flags=()
node --eval WebSocket 2>/dev/null || flags=(--experimental-websocket)
node "${flags[@]}" --test --test-reporter spec tests/*.test.js
