#!/usr/bin/env bash
# Trains with a node's GPUs shared among its tasks. Near the time limit it saves and requeues itself, until the run is done.
#   sbatch train/slurm.sh configs/megadepth.yaml runs/megadepth [key=value ...]
#SBATCH --job-name=eloftr
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gres=gpu:4
#SBATCH --cpus-per-task=8
#SBATCH --time=24:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# SIGTERM, five minutes before the limit, makes every process save and exit.
#SBATCH --signal=TERM@300
set -euo pipefail
# 75 is the usual status for "try again". A failure is not requeued, and `scancel` ends this script too.
status=0
# Some releases of srun do not inherit the number of CPUs.
srun --kill-on-bad-exit=0 --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" \
  eloftr train "${1:?a config}" --workdir "${2:?a work folder}" --distributed --stopped-status 75 "${@:3}" || status=$?
[ "$status" -eq 75 ] || exit "$status"
scontrol requeue "$SLURM_JOB_ID"
