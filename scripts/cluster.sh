#!/usr/bin/env bash
# Three nodes and a Redis on loopback, until Ctrl-C. Redis keeps its data in target/cluster.
# ESUB_PORT is the first node's port; the other nodes and Redis take the three after it.
set -euo pipefail
# shellcheck source=scripts/setup.sh
source scripts/setup.sh

need redis-server redis-cli:redis-tools curl
if [[ -z ${ESUBD:-} ]]; then
  need_rust
  cargo build --release --locked
  ESUBD="$TARGET/release/esubd"
fi

first=${ESUB_PORT:-8090}
redis_port=$((first + 3))
nodes=()
redis=

stop() {
  # The nodes go first, since they hand their last replies to Redis.
  if [[ ${#nodes[@]} -gt 0 ]]; then
    kill "${nodes[@]}" 2>/dev/null || true
    wait "${nodes[@]}" || true
  fi
  [[ -z $redis ]] || kill "$redis" 2>/dev/null || true
  wait
}
trap stop EXIT
trap 'exit 0' INT TERM

# until_up PID NAME COMMAND...
until_up() {
  for _ in $(seq 200); do
    sleep 0.05
    kill -0 "$1" 2>/dev/null || fail "$2 did not start"
    "${@:3}" >/dev/null 2>&1 && return
  done
  fail "$2 is not ready"
}

mkdir -p "$TARGET/cluster"
# In a session of its own, so that Ctrl-C does not reach it before the nodes have left.
setsid redis-server --bind 127.0.0.1 --port "$redis_port" --dir "$TARGET/cluster" \
  --appendonly yes --appendfsync always --aof-load-truncated no --save '' --logfile redis.log &
redis=$!
until_up "$redis" "Redis on port $redis_port" redis-cli -h 127.0.0.1 -p "$redis_port" ping

export ESUB_BIND=127.0.0.1 ESUB_CLUSTER="redis://127.0.0.1:$redis_port"
export ESUB_CLUSTER_TOKEN="${ESUB_CLUSTER_TOKEN:-local-cluster}"
for port in "$first" $((first + 1)) $((first + 2)); do
  "$ESUBD" --port "$port" &
  nodes+=($!)
  until_up $! "the node on port $port" curl --fail "http://127.0.0.1:$port/ready"
done

cat <<TEXT

Try it from two other terminals:

  curl http://127.0.0.1:$first/sub/hello
  curl http://127.0.0.1:$((first + 2))/rep/hello -d 'Hello from another node'

TEXT
wait "${nodes[@]}"
