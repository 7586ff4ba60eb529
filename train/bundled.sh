#!/usr/bin/env bash
# Trains the bundled model, in fourteen runs. Run it again to resume.
#   train/bundled.sh DATA runs/bundled [key=value ...]
# DATA holds photos/, more_photos/ and scenes/, as docs/model-card.md lists them. Any other folder of photos
# gets the first three runs, which need no real views.
set -euo pipefail
source=$(realpath -e "${1:?a data folder}") workdir=$(realpath -m "${2:?a work folder}")
overrides=("${@:3}")
repository=$(realpath "$(dirname "$0")/..")

export OPENCV_FOR_THREADS_NUM=1 OPENBLAS_NUM_THREADS=1
# Keeps freed memory in the process, so that no step pays for fresh pages.
export MALLOC_ARENA_MAX=1 MALLOC_MMAP_MAX_=0 MALLOC_TRIM_THRESHOLD_=100000000000 GLIBC_TUNABLES=glibc.malloc.hugetlb=1

run() {
    eloftr train "$repository/configs/bundled/$1.yaml" --workdir "$workdir/$1" "${@:2}" "${overrides[@]}"
    # A run that a signal stopped exits with 0, but has no weights yet.
    [ -f "$workdir/$1/weights.safetensors" ] || exit 0
}

tool() { PYTHONPATH=$repository python -m "train.$1" "${@:2}"; }

# label SITE WEIGHTS FOLDER: a site's photos to a set with model-labelled depth.
label() {
    [ ! -f "data/$3/$1/eloftr.json" ] || return 0
    local matcher=(--weights "$2" --max-size 640)
    eloftr reconstruct "$source/scenes/$1" -o "models/$3/$1" --neighbours 5 --sequential 1 "${matcher[@]}"
    eloftr prepare colmap "models/$3/$1/sparse" --images "$source/scenes/$1" -o "data/$3/$1" "${matcher[@]}"
}

# The one site with measured depth, by way of the layout that `prepare rgbd` reads.
import_hololens() {
    [ ! -f data/sets/indoor_hololens/eloftr.json ] || return 0
    local site=$source/scenes/indoor_hololens name pose
    mkdir -p hololens
    cp "$site/K.txt" hololens/camera-intrinsics.txt
    while read -r name pose; do
        cp "$site/$name" "hololens/${name%.jpg}.color.jpg"
        cp "$site/depth/${name%.jpg}.png" "hololens/${name%.jpg}.depth.png"
        xargs -n 4 <<<"$pose" >"hololens/${name%.jpg}.pose.txt"
    done <"$site/poses.txt"
    eloftr prepare rgbd hololens -o data/sets/indoor_hololens
}

photos=$source
[ ! -d "$source/scenes" ] || photos=$source/photos
run 1_start data.path="$photos"
eloftr convert "$workdir/1_start/weights.safetensors" "$workdir/1_start.safetensors" --fuse
run 2_coarse data.path="$photos" init="$workdir/1_start.safetensors"
run 3_finish data.path="$photos" init="$workdir/2_coarse/weights.safetensors"

# The later configs name their sets from here.
mkdir -p "$workdir/data"
cd "$workdir"
# Stage 1 picks better when colder than it was trained.
eloftr convert 3_finish/weights.safetensors 3_network.safetensors --threshold 0.1 --opt-threshold 11 --pixel-temperature 0.6
eloftr convert 3_network.safetensors labeller.safetensors --align --search --threshold 0.3
if [ "$photos" = "$source" ]; then
    mv labeller.safetensors bundled.safetensors
    exit 0
fi

ln -sfn "$photos" data/photos
ln -sfn "$source/more_photos" data/more_photos
for site in street_lund aerial_boruszyn aerial_lewis object_buddha outdoor_cyprus; do
    label "$site" labeller.safetensors sets
done
import_hololens
# Views serve as single photos too. Four sites are held out whole.
for site in "$source"/scenes/*/; do
    name=$(basename "$site")
    case $name in outdoor_cyprus | outdoor_church | object_banana | aerial_caliterra) continue ;; esac
    mkdir -p "data/views/$name"
    cp "$site"*.jpg "data/views/$name"
done

tool grow 3_finish/weights.safetensors 3_deeper.safetensors --blocks 1 1 3 8 --layers 3
run 4_deeper init=3_deeper.safetensors
run 5_larger init=4_deeper/weights.safetensors
run 6_longer init=5_larger/weights.safetensors
run 7_again init=6_longer/weights.safetensors
tool grow 7_again/weights.safetensors 7_cut.safetensors --no-fine-context
run 8_fine init=7_cut.safetensors
run 9_buildings init=8_fine/weights.safetensors

# The thresholds were chosen on the sites that are held out. `python -m train.calibrate` sweeps the coarse ones.
eloftr convert 9_buildings/weights.safetensors 9_network.safetensors --threshold 0.02 --opt-threshold 11 \
    --pixel-temperature 0.6 --pixel-threshold 0.1 --relative-pixel-threshold 0.85 --sparse-share 0.08
eloftr convert 9_network.safetensors 9_half.safetensors --align --align-fallback --search --threshold 0.3 --half
tool grow 9_half.safetensors 9_consensus.safetensors --consensus 1 2 4 3 2 1
run 10_consensus init=9_consensus.safetensors
eloftr convert 10_consensus/weights.safetensors 10_half.safetensors --half
tool grow 10_half.safetensors 10_polish.safetensors --polish 2
run 11_polish init=10_polish.safetensors
eloftr convert 11_polish/weights.safetensors 11_half.safetensors --half
for site in street_lund object_buddha; do label "$site" 11_half.safetensors relabelled; done
run 12_full_size init=11_half.safetensors
eloftr convert 12_full_size/weights.safetensors 12_half.safetensors --trained-side 576 --half
tool grow 12_half.safetensors 12_exchanges.safetensors --exchanges 3 6 --again 3
run 13_consensus init=12_exchanges.safetensors
run 14_polish init=13_consensus/weights.safetensors
eloftr convert 14_polish/weights.safetensors bundled.safetensors --skip-sky --wide-polish --half
