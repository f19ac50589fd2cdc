#!/bin/sh
# Build the virtual environment $1 from requirements.lock, with the first Python of 3.12 or later that works.
set -eu
venv=$1

# A name on the PATH can be a pyenv shim that fails, so each candidate is run.
works() {
    "$1" -c 'import sys, venv, ensurepip; sys.exit(sys.version_info < (3, 12))' >/dev/null 2>&1
}

find_python() {
    if [ -n "${PYTHON:-}" ]; then
        works "$PYTHON" && echo "$PYTHON"
        return
    fi
    pyenv=$(pyenv root 2>/dev/null || echo "${PYENV_ROOT:-${HOME:-}/.pyenv}")
    for candidate in python3.12 python3.13 python3 python python3.14 "$pyenv"/versions/*/bin/python3 \
        /usr/bin/python3 /usr/local/bin/python3 /opt/homebrew/bin/python3 \
        "${HOME:-}"/.local/share/uv/python/*/bin/python3; do
        works "$candidate" && echo "$candidate" && return
    done
    return 1
}

if ! works "$venv/bin/python"; then
    if ! python=$(find_python); then
        echo "No working Python of 3.12 or later was found${PYTHON:+ at $PYTHON}. Install one with its venv module" >&2
        echo "(python.org, 'apt install python3.12-venv', 'brew install python@3.12' or 'pyenv install 3.12')," >&2
        echo "or name it: make all PYTHON=/path/to/python3.12" >&2
        exit 1
    fi
    echo "Creating $venv with $("$python" --version)"
    "$python" -m venv --clear "$venv"
fi
echo "Installing the pinned packages, which takes a few minutes the first time"
"$venv/bin/python" -m pip install --quiet --disable-pip-version-check --requirement requirements.lock
"$venv/bin/python" -m pip install --quiet --disable-pip-version-check --no-deps --editable .
