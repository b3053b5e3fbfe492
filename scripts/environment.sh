# Sourced by the other shell scripts, with the extra of setup.cfg that they need. Enters the project's
# virtual environment, after making it or bringing it up to date. PPA_TORCH_VENV moves it from .venv.
cd "$(dirname "${BASH_SOURCE[0]}")/.."
venv=${PPA_TORCH_VENV:-$PWD/.venv}
wanted="$PWD $(cksum < setup.cfg)"
if [ "$(cat "$venv/installed-$1" 2> /dev/null)" != "$wanted" ]; then
    echo "Installing into $venv; the first time takes a few minutes."
    [ -x "$venv/bin/python" ] || python3 -m venv "$venv"
    "$venv/bin/python" -m pip install --quiet --no-compile --editable ".[$1]" "${@:2}"
    echo "$wanted" > "$venv/installed-$1"
fi
export PATH="$venv/bin:$PATH"
# The install leaves bytecode to the first import. Unless it is kept, every process compiles torch.
unset PYTHONDONTWRITEBYTECODE
