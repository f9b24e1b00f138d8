#!/usr/bin/env bash
# Installs the peers, builds esubd and the load generator, and runs the benchmark.
# Arguments go to the load generator: see --help. With --esubd PATH, esubd is not built.
# With --quick, which only shows that everything works, a debug build of esubd does.
set -euo pipefail

benches=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
root=$(dirname "$benches")
# Debian puts nginx and nats-server here, which is not on every user's path.
PATH=$PATH:/usr/sbin

install_peers() {
    local package missing=() sudo=()
    for package in nats-server redis-server beanstalkd nginx libnginx-mod-nchan; do
        if [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) != installed ]]; then
            missing+=("$package")
        fi
    done
    ((${#missing[@]})) || return 0
    if ! command -v apt-get >/dev/null; then
        echo "The benchmark takes its peers from Debian, and there is no apt-get here." >&2
        exit 1
    fi
    echo "Installing ${missing[*]}" >&2
    ((EUID == 0)) || sudo=(sudo)
    "${sudo[@]}" "$benches/peers/install.sh" "${missing[@]}" >&2
}

generator=(cargo run --release --locked --manifest-path "$benches/Cargo.toml" --)
build_esubd=true profile=release folder=release
for argument in "$@"; do
    case $argument in
    -h | --help) exec "${generator[@]}" "$argument" ;;
    --quick) profile=dev folder=debug ;;
    --esubd | --esubd=*) build_esubd=false ;;
    esac
done

install_peers
defaults=(--out "$benches/target/results")
if $build_esubd; then
    cargo build --profile "$profile" --locked --manifest-path "$root/Cargo.toml"
    defaults+=(--esubd "${CARGO_TARGET_DIR:-$root/target}/$folder/esubd")
fi
exec "${generator[@]}" "${defaults[@]}" "$@"
