#!/usr/bin/env bash
# The paper's table of MegaDepth accuracy against image size.
#   eval/resolution.sh WEIGHTS MEGADEPTH MEGADEPTH_INDEX [options of eloftr eval]
set -euo pipefail
: "${3:?see the usage at the top of this file}"
for side in ${SIDES:-640 800 960 1184 1408}; do
  echo "Long side $side"
  eloftr eval megadepth --weights "$1" --images "$2" --index "$3" -o "runs/megadepth-$side" \
    resize.long_side="$side" paper.pairs=0 "${@:4}"
done
