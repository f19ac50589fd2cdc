#!/bin/sh
# Build the virtual environment $1 from requirements.lock, with $PYTHON or the first Python that works.
# The pinned list has wheels for Python 3.12 to 3.14.
set -eu
venv=$1

# A name on the PATH can be a pyenv shim that fails, so each candidate is run.
works() {
    "$1" -c 'import sys, venv, ensurepip; sys.exit(not (3, 12) <= sys.version_info[:2] <= (3, 14))' >/dev/null 2>&1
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

base_of() {
    "$1" -c 'import sys; print(sys.base_prefix, sys.version)' 2>/dev/null
}

if [ "$(uname -sm)" = "Darwin x86_64" ]; then
    echo "Numba has no wheel for Intel Macs, so the pinned list cannot be installed here. Use Linux, in a container" >&2
    echo "if need be. On Apple silicon, this message means that the terminal runs under Rosetta: turn that off." >&2
    exit 1
fi

if ! works "$venv/bin/python" || { [ -n "${PYTHON:-}" ] && [ "$(base_of "$PYTHON")" != "$(base_of "$venv/bin/python")" ]; }; then
    if ! python=$(find_python); then
        echo "No working Python from 3.12 to 3.14 was found${PYTHON:+ at $PYTHON}. Install one with its venv module" >&2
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
