#!/usr/bin/env bash
# Trains the bundled model from a folder of photos. Run it again to resume.
#   train/bundled.sh PHOTOS runs/bundled [key=value ...]
set -euo pipefail
workdir=${2:?a work folder}

export OPENCV_FOR_THREADS_NUM=1 OPENBLAS_NUM_THREADS=1
# Keeps freed memory in the process, so that no step pays for fresh pages.
export MALLOC_ARENA_MAX=1 MALLOC_MMAP_MAX_=0 MALLOC_TRIM_THRESHOLD_=100000000000

eloftr train "$(dirname "$0")/../configs/bundled.yaml" --workdir "$workdir" data.path="${1:?a photo folder}" "${@:3}"
# The thresholds come from `python -m train.calibrate`.
eloftr convert "$workdir/weights.safetensors" "$workdir/bundled.safetensors" --fuse --threshold 0.1 --opt-threshold 11.5
