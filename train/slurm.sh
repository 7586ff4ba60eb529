#!/usr/bin/env bash
# Trains with one process for each GPU. A requeued job resumes.
#   sbatch train/slurm.sh configs/megadepth.yaml runs/megadepth [key=value ...]
#SBATCH --job-name=eloftr
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gres=gpu:4
#SBATCH --cpus-per-task=8
#SBATCH --time=24:00:00
#SBATCH --requeue
# SIGTERM, five minutes before the limit, makes every process save and exit.
#SBATCH --signal=TERM@300
set -euo pipefail
srun eloftr train "${1:?a config}" --workdir "${2:?a work folder}" --distributed "${@:3}"
