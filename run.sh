#!/usr/bin/env bash
# Builds, runs and checks esubd, installing what each task needs.
set -euo pipefail
cd "$(dirname "$0")"
# shellcheck source=scripts/setup.sh
source scripts/setup.sh

usage() {
  cat <<'TEXT'
./run.sh [FLAGS]                 build, and serve on 127.0.0.1:8090
./run.sh test [CHECKS]           run every check in scripts/checks, or those named
./run.sh docker                  build the image and (re)start its container on port 8090
./run.sh cluster                 serve on 127.0.0.1:8090, 8091 and 8092 as a cluster, with its own Redis
./run.sh soak [MINUTES] [SEED]   run mixed load under faults, and check what was promised
./run.sh bench [FLAGS]           measure esubd beside its peers
TEXT
}

serve() {
  need_rust
  cargo build --release --locked
  export ESUB_BIND="${ESUB_BIND:-127.0.0.1}" ESUB_PORT="${ESUB_PORT:-8090}"
  cat <<TEXT

Try it from two other terminals:

  curl http://127.0.0.1:$ESUB_PORT/sub/hello
  curl http://127.0.0.1:$ESUB_PORT/rep/hello -d 'Hello, world'

TEXT
  exec "$TARGET/release/esubd" "$@"
}

check() {
  local name script
  for script in scripts/checks/*.sh; do
    name=$(basename "$script" .sh)
    name=${name#*-}
    if [[ $# -eq 0 || " $* " == *" $name "* ]]; then
      echo "== $name"
      bash "$script"
      checked=$((${checked:-0} + 1))
    fi
  done
  [[ ${checked:-0} -ge $# ]] || fail "not all of these are in scripts/checks: $*"
  echo "== all checks passed in ${SECONDS}s"
}

container() {
  docker info >/dev/null 2>&1 || fail "./run.sh docker needs a running Docker engine"
  docker build --tag esubd .
  if docker container inspect esubd >/dev/null 2>&1; then
    docker stop esubd >/dev/null
    docker rm esubd >/dev/null
  fi
  docker run --detach --name esubd --publish 127.0.0.1:8090:8090 --volume esubd-data:/data \
    --env ESUB_DEBUG=1 --env ESUB_NODE_IP=127.0.0.1 esubd
  echo "esubd is on http://127.0.0.1:8090; follow it with: docker logs --follow esubd"
}

case "${1:-}" in
  test) check "${@:2}" ;;
  docker) container ;;
  cluster) exec scripts/cluster.sh ;;
  soak) exec scripts/soak.sh "${@:2}" ;;
  bench) need_rust && exec benches/run.sh "${@:2}" ;;
  help | -h | --help) usage ;;
  "" | -*) serve "$@" ;;
  *) usage >&2 && exit 2 ;;
esac
