#!/usr/bin/env bash
# The paper's InLoc table. The true poses are secret: submit runs/inloc.txt to the benchmark's site.
#   eval/inloc.sh WEIGHTS INLOC RETRIEVED_PAIRS [options of eloftr localize]
# RETRIEVED_PAIRS lists cutouts for each query, as hloc's NetVLAD pairs do.
set -euo pipefail
: "${3:?see the usage at the top of this file}"
mkdir -p runs
awk 'NF { print $1 }' "$3" | sort -u > runs/inloc-queries.txt
# The queries come from an iPhone 7: 4032 pixels wide, with a 28 mm equivalent lens.
eloftr localize --weights "$1" --rgbd "$2" --queries runs/inloc-queries.txt --pairs "$3" --focal 3136 \
  --max-error 12 --no-search --no-skip-sky -o runs/inloc.txt "${@:4}"
