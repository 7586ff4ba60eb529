#!/usr/bin/env bash
# Starts training on every host of a Cloud TPU pod, and returns. Run it again to resume.
#   train/tpu_pod.sh NAME ZONE configs/megadepth.yaml gs://bucket/runs/megadepth [key=value ...]
# Each host needs this checkout in ~/eloftr-jax, where it writes train.log. Data and work folder must be shared.
set -euo pipefail
name=${1:?the name of the TPU} zone=${2:?its zone}
train=$(printf '%q ' .venv/bin/eloftr train "${3:?a config}" --workdir "${4:?a work folder}" --distributed "${@:5}")

on_all() {
    gcloud compute tpus tpu-vm ssh "$name" --zone "$zone" --worker all --command "set -e; cd ~/eloftr-jax; $1"
}

# The image's own Python is 3.10, which JAX has left behind; uv fetches a newer one. All hosts install before any starts.
on_all "flock --nonblock train.lock true || { echo 'Training is running here already' >&2; exit 1; }
    python3 -m pip install --quiet --upgrade --target .venv-uv uv
    .venv-uv/bin/uv venv --quiet --clear --python 3.12 .venv
    .venv-uv/bin/uv pip install --quiet --python .venv '.[gcs]' 'jax[tpu]'"
# In a session of its own, so that it outlives the connection. That may hang up before `setsid` has run.
on_all "trap '' HUP; setsid flock --nonblock train.lock $train >> train.log 2>&1 < /dev/null &"
# JAX's first host, which writes the log, can be any of the workers.
echo "Started. To follow it:"
echo "gcloud compute tpus tpu-vm ssh $name --zone $zone --worker all --command 'tail -F eloftr-jax/train.log'"
