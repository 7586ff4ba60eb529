#!/usr/bin/env bash
# The paper's table of time per stage at 640x480, for both variants.
#   eval/stage_times.sh [options of eloftr benchmark]
set -euo pipefail
for variant in full opt; do
  eloftr benchmark --variant $variant "$@"
done
