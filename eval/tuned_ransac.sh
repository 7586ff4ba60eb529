#!/usr/bin/env bash
# The paper's table of MegaDepth accuracy with tuned thresholds. The matches are computed once.
#   eval/tuned_ransac.sh WEIGHTS MEGADEPTH MEGADEPTH_INDEX [options of eloftr eval]
set -euo pipefail
: "${3:?see the usage at the top of this file}"
for estimator in ransac lo-ransac; do
  for px in ${THRESHOLDS:-0.3 0.5 1 1.5 2 3}; do
    echo "$estimator at $px px"
    eloftr eval megadepth --weights "$1" --images "$2" --index "$3" -o runs/megadepth-full \
      --json "runs/megadepth-full/$estimator-$px.json" --estimator $estimator \
      "scoring.${estimator/-/_}_px=$px" paper.pairs=0 "${@:4}"
  done
done
