#!/usr/bin/env bash
# Trains on every device of this machine. Run it again to resume.
#   train/one_host.sh configs/megadepth.yaml runs/megadepth [key=value ...]
set -euo pipefail
exec eloftr train "${1:?a config}" --workdir "${2:?a work folder}" "${@:3}"
