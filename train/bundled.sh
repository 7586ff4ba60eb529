#!/usr/bin/env bash
# Trains the bundled model from a folder of photos, in three runs. Run it again to resume.
#   train/bundled.sh PHOTOS runs/bundled [key=value ...]
set -euo pipefail
photos=${1:?a photo folder} workdir=${2:?a work folder}
overrides=("${@:3}")

export OPENCV_FOR_THREADS_NUM=1 OPENBLAS_NUM_THREADS=1
# Keeps freed memory in the process, so that no step pays for fresh pages.
export MALLOC_ARENA_MAX=1 MALLOC_MMAP_MAX_=0 MALLOC_TRIM_THRESHOLD_=100000000000 GLIBC_TUNABLES=glibc.malloc.hugetlb=1

run() {
    eloftr train "$(dirname "$0")/../configs/bundled/$1.yaml" --workdir "$workdir/$1" data.path="$photos" \
        "${@:2}" "${overrides[@]}"
    # A run that a signal stopped exits with 0, but has no weights yet.
    [ -f "$workdir/$1/weights.safetensors" ] || exit 0
}

run 1_start
eloftr convert "$workdir/1_start/weights.safetensors" "$workdir/1_start.safetensors" --fuse
run 2_coarse init="$workdir/1_start.safetensors"
run 3_finish init="$workdir/2_coarse/weights.safetensors"

# The thresholds come from `python -m train.calibrate`. Stage 1 picks better when colder than it was trained.
eloftr convert "$workdir/3_finish/weights.safetensors" "$workdir/network.safetensors" \
    --threshold 0.1 --opt-threshold 11 --pixel-temperature 0.6
eloftr convert "$workdir/network.safetensors" "$workdir/bundled.safetensors" --align --search --threshold 0.3
