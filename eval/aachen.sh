#!/usr/bin/env bash
# The paper's Aachen v1.1 table, by hloc's protocol: the map is triangulated again from our matches between its 20
# most covisible images. The true poses are secret: submit runs/aachen.txt to the benchmark's site.
#   eval/aachen.sh WEIGHTS AACHEN RETRIEVED_PAIRS [options of both eloftr reconstruct and localize]
# RETRIEVED_PAIRS lists database images for each query, as hloc's NetVLAD pairs do. Run it again to resume.
set -euo pipefail
: "${3:?see the usage at the top of this file}"
images=$2/images_upright
[ -d "$images" ] || images=$2/images/images_upright
mkdir -p runs
awk 1 "$2"/queries/*_queries_with_intrinsics.txt > runs/aachen-queries.txt
eloftr reconstruct "$images" --weights "$1" --poses "$2/3D-models/aachen_v_1_1" --neighbours 20 --max-keypoints 8192 \
  --no-search --no-skip-sky -o runs/aachen-map "${@:4}"
eloftr localize --weights "$1" --model runs/aachen-map --images "$images" --queries runs/aachen-queries.txt \
  --pairs "$3" --max-error 12 --no-search --no-skip-sky -o runs/aachen.txt "${@:4}"
