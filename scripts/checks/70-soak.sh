#!/usr/bin/env bash
# A short soak of the debug build.
set -euo pipefail

SOAK_PROFILE="test" scripts/soak.sh 0.4 1
