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

# side_by_side SCRIPT...  Prints the output of each in turn, and fails if any of them did.
side_by_side() {
  local script logs=$TARGET/checks failed=() pids=()
  mkdir -p "$logs"
  for script in "${@:2}"; do
    # The shell would have it ignore Ctrl-C.
    env --default-signal=INT bash "$script" >"$logs/${script##*/}.log" 2>&1 &
    pids+=($!)
  done
  echo "== $1 (at ${SECONDS}s)"
  bash "$1" || failed+=("$1")
  for script in "${@:2}"; do
    wait "${pids[0]}" || failed+=("$script")
    pids=("${pids[@]:1}")
    echo "== $script"
    cat "$logs/${script##*/}.log"
  done
  [[ ${#failed[@]} -eq 0 ]] || fail "these failed: ${failed[*]}"
}

# Checks that share a number mostly wait, so they run side by side.
check() {
  local name number script chosen
  for name in "$@"; do
    compgen -G "scripts/checks/[0-9][0-9]-$name.sh" >/dev/null || fail "no such check: $name"
  done
  for number in {00..99}; do
    chosen=()
    for script in "scripts/checks/$number"-*.sh; do
      name=$(basename "${script#*-}" .sh)
      if [[ -e $script && ($# -eq 0 || " $* " == *" $name "*) ]]; then
        chosen+=("$script")
      fi
    done
    [[ ${#chosen[@]} -eq 0 ]] || side_by_side "${chosen[@]}"
  done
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
