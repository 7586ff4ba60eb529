#!/usr/bin/env bash
# The paper's table of homography estimation on HPatches.
#   eval/homography.sh WEIGHTS HPATCHES [options of eloftr eval]
set -euo pipefail
eloftr eval hpatches --weights "$1" --images "${2:?see the usage at the top of this file}" "${@:3}"
