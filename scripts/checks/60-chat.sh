#!/usr/bin/env bash
# examples/chat, in headless Chromium and through nginx.
set -euo pipefail
# shellcheck source=scripts/setup.sh
source scripts/setup.sh

build_for_tests
need_node
need "${CHROMIUM:-chromium}:chromium" nginx:nginx-light openssl
python_env chat examples/chat/requirements.txt

cd tests/browser
npm ci --silent
node --test --test-reporter spec chat.test.js
