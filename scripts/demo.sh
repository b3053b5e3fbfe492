#!/usr/bin/env bash
# Sets everything up, then restores a photograph.
set -euo pipefail
source "$(dirname "$0")/environment.sh" examples
python examples/deblur_photograph.py "$@"
