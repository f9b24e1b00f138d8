#!/usr/bin/env bash
# The embedded pages: their types, and what they do in headless Chromium.
set -euo pipefail
# shellcheck source=scripts/setup.sh
source scripts/setup.sh

build_for_tests
need node:nodejs npm "${CHROMIUM:-chromium}:chromium"

cd tests/browser
npm ci --silent
npx --no -- tsc --project tsconfig.dashboard.json
npx --no -- tsc --project tsconfig.openapi.json
node --test --test-reporter spec pages.test.js
