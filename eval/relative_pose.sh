#!/usr/bin/env bash
# The paper's table of relative pose on MegaDepth-1500 and ScanNet-1500, for both variants.
#   eval/relative_pose.sh WEIGHTS MEGADEPTH MEGADEPTH_INDEX SCANNET SCANNET_INDEX [options of eloftr eval]
set -euo pipefail
: "${5:?see the usage at the top of this file}"
for variant in full opt; do
  echo "MegaDepth, $variant"
  eloftr eval megadepth --weights "$1" --images "$2" --index "$3" --variant $variant -o runs/megadepth-$variant "${@:6}"
  echo "ScanNet, $variant"
  eloftr eval scannet --weights "$1" --images "$4" --index "$5" --variant $variant -o runs/scannet-$variant "${@:6}"
done
