#!/usr/bin/env bash
# Sets everything up, then runs the tests. Arguments go to pytest.
set -euo pipefail
source "$(dirname "$0")/environment.sh" dev
python -m pytest --quiet --numprocesses auto --maxprocesses 4 --dist worksteal "$@"
