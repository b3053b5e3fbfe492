#!/usr/bin/env bash
# Runs the tests in .venv-oldest, with each dependency at the lowest version that setup.cfg allows.
# Arguments go to pytest.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
mapfile -t oldest < <(sed -n '/^install_requires/,/^$/s/^ *\([A-Za-z]*\)>=\([0-9.]*\).*/\1~=\2.0/p' "$root/setup.cfg")
export PPA_TORCH_VENV=${PPA_TORCH_VENV:-$root/.venv-oldest}
source "$root/scripts/environment.sh" test "${oldest[@]}"
python -m pytest --quiet --numprocesses auto --maxprocesses 4 --dist worksteal "$@"
