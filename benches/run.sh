#!/usr/bin/env bash
# Installs the peers, builds esubd and the load generator, and runs the benchmark.
# Arguments go to the load generator: see --help. With --esubd PATH, esubd is not built.
# With --quick, which only shows that everything works, debug builds do.
set -euo pipefail

benches=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
repository=$(dirname "$benches")
cd "$repository"
# shellcheck source=scripts/setup.sh
source scripts/setup.sh
cd "$OLDPWD"

from_debian() {
    local package missing=() sudo=()
    for package in redis-server beanstalkd nginx libnginx-mod-nchan; do
        if [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) != installed ]]; then
            missing+=("$package")
        fi
    done
    ((${#missing[@]})) || return 0
    if ! command -v apt-get >/dev/null; then
        echo "The benchmark takes some peers from Debian, and there is no apt-get here." >&2
        exit 1
    fi
    echo "Installing ${missing[*]}" >&2
    ((EUID == 0)) || sudo=(sudo)
    "${sudo[@]}" "$benches/peers/install.sh" "${missing[@]}" >&2
}

from_npm() {
    local folder=$TARGET/bench-node manifest=$benches/programs/package.json
    need node:nodejs npm
    if ! cmp --silent "$manifest" "$folder/installed.json"; then
        install -D --mode 644 "$manifest" "$folder/package.json"
        npm install --prefix "$folder" --ignore-scripts --no-audit --no-fund --loglevel error
        cp "$manifest" "$folder/installed.json"
    fi
    export NODE_PATH=$folder/node_modules
}

from_pypi() {
    local client=$repository/clients/python wanted=$TARGET/bench-requirements.txt
    mkdir -p "$TARGET"
    {
        cat "$benches/requirements.txt"
        # The sum has the environment made anew when the client's dependencies change.
        echo "--editable \"$client\" # $(cksum <"$client/pyproject.toml")"
    } >"$wanted"
    python_env bench "$wanted"
}

build_esubd=true profile=optimised folder=optimised generator=release
for argument in "$@"; do
    case $argument in
    -h | --help) exec cargo run --locked --manifest-path "$benches/Cargo.toml" -- "$argument" ;;
    --quick) profile=dev folder=debug generator=dev ;;
    --esubd | --esubd=*) build_esubd=false ;;
    esac
done

{
    from_debian
    from_npm
    from_pypi
} >&2
defaults=(--out "$benches/target/results")
if $build_esubd; then
    cargo build --profile "$profile" --locked --manifest-path "$repository/Cargo.toml"
    defaults+=(--esubd "$TARGET/$folder/esubd")
fi
exec cargo run --profile "$generator" --locked --manifest-path "$benches/Cargo.toml" -- \
    "${defaults[@]}" "$@"
