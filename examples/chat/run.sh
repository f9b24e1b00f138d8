#!/usr/bin/env bash
# Starts esubd, a worker and the back end, on loopback, until Ctrl-C.
set -euo pipefail
cd "$(dirname "$0")/../.."
# shellcheck source=scripts/setup.sh
source scripts/setup.sh

[[ -n ${ESUBD:-} ]] || build_for_tests
python_env chat examples/chat/requirements.txt

secret() { python -c 'import secrets; print(secrets.token_hex(32))'; }
port=${CHAT_PORT:-8000}
ESUB_API_TOKEN=$(secret) ESUB_GRANT_SECRET=$(secret) data=$(mktemp -d)
export ESUB_API_TOKEN ESUB_GRANT_SECRET
export ESUB_SERVER="127.0.0.1:${ESUB_PORT:-8090}"
export CHAT_ESUBD_URL="http://$ESUB_SERVER"

parts=()
trap 'kill "${parts[@]}" 2>/dev/null || true; wait; rm -rf "$data"' EXIT
ESUB_BIND=127.0.0.1 ESUB_NODE_IP=127.0.0.1 ESUB_STATSD=off ESUB_DATA="$data/esubd.db" \
  ESUB_CORS_ORIGINS="http://127.0.0.1:$port,http://localhost:$port" "$ESUBD" &
parts+=($!)
python examples/chat/worker.py &
parts+=($!)
uvicorn --app-dir examples/chat --port "$port" backend:app &
parts+=($!)
wait -n
