#!/usr/bin/env bash
# Trains on every host of a Cloud TPU pod. Run it again to resume.
#   train/tpu_pod.sh NAME ZONE configs/megadepth.yaml /mnt/shared/runs/megadepth [key=value ...]
# Each host needs this checkout in ~/eloftr-jax, and the data and work folder mounted at the same paths.
set -euo pipefail
name=${1:?the name of the TPU} zone=${2:?its zone}
train=$(printf '%q ' .venv/bin/eloftr train "${3:?a config}" --workdir "${4:?a work folder}" --distributed "${@:5}")
gcloud compute tpus tpu-vm ssh "$name" --zone "$zone" --worker all --command \
  "cd ~/eloftr-jax && python3 -m venv .venv && .venv/bin/pip install --quiet . 'jax[tpu]' && $train"
