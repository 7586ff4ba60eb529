#!/usr/bin/env bash
# The paper's Aachen v1.1 table. The true poses are secret: submit runs/aachen.txt to the benchmark's site.
#   eval/aachen.sh WEIGHTS AACHEN RETRIEVED_PAIRS [options of eloftr localize]
# RETRIEVED_PAIRS lists database images for each query, as hloc's NetVLAD pairs do.
set -euo pipefail
: "${3:?see the usage at the top of this file}"
mkdir -p runs
awk 1 "$2"/queries/*_queries_with_intrinsics.txt > runs/aachen-queries.txt
eloftr localize --weights "$1" --model "$2/3D-models/aachen_v_1_1" --images "$2/images/images_upright" \
  --queries runs/aachen-queries.txt --pairs "$3" -o runs/aachen.txt "${@:4}"
