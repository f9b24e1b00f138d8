#!/usr/bin/env bash
# Installs the named Debian packages without starting their services, now or at boot. Needs root.
set -euo pipefail

# Package scripts ask this program before they start a service.
policy=/usr/sbin/policy-rc.d
if [[ ! -e $policy ]]; then
    trap 'rm -f "$policy"' EXIT
    printf '#!/bin/sh\nexit 101\n' >"$policy"
    chmod +x "$policy"
fi

apt-get update -qq
DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@"

if command -v systemctl >/dev/null; then
    for package in "$@"; do
        if [[ -e /lib/systemd/system/$package.service ]]; then
            systemctl disable --quiet "$package.service"
        fi
    done
fi
