#!/usr/bin/env bash
# Build .venv, or bring it up to date. Usage: [PYTHON=interpreter] scripts/env.sh [extra]
set -euo pipefail
cd -P "$(dirname "$0")/.."

extra=${1:-dev}
stamp=.venv/installed-$extra

fail() {
  echo "error: $*" >&2
  exit 1
}

recent_enough() {
  "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null
}

# The versions that the pins are tested on come first.
candidates() {
  local version
  for version in 3.12 3.13 3.14 3; do
    type -aP "python$version"
    # pyenv's shims run only the selected version, so look behind them.
    compgen -G "${PYENV_ROOT:-$HOME/.pyenv}/versions/$version.*/bin/python"
    if command -v uv >/dev/null; then
      uv python find --no-project --system "$version" 2>/dev/null
    fi
  done
}

find_python() {
  local candidate
  while read -r candidate; do
    if recent_enough "$candidate"; then
      echo "$candidate"
      return
    fi
  done <<<"$(candidates || true)"
  fail "Found no Python 3.12 or newer on PATH, in pyenv or in uv. Install one, for example with
'uv python install 3.12' or 'pyenv install 3.12', or name it: make env PYTHON=/path/to/python"
}

if [[ -e .venv ]]; then
  # A venv's scripts hold its absolute path, so a moved or copied one runs the wrong Python.
  if ! recent_enough .venv/bin/python || ! grep -qsF "$PWD/.venv" .venv/bin/pip; then
    fail ".venv is incomplete, was moved, or has a Python older than 3.12. Run: rm -rf .venv"
  fi
  .venv/bin/python scripts/system.py
else
  python=${PYTHON:-$(find_python)}
  recent_enough "$python" || fail "PYTHON=$python is not Python 3.12 or newer."
  "$python" scripts/system.py
  echo "Creating .venv with $("$python" --version)"
  "$python" -m venv .venv || {
    rm -rf .venv
    exit 1
  }
fi

# Contents, not dates: switching branches touches files without changing them.
wanted=$(cat pyproject.toml constraints.txt | cksum)
if [[ ! -e $stamp || $(<"$stamp") != "$wanted" ]]; then
  echo "Installing dolfinx-tamed[binary,$extra] into .venv"
  # Byte-compiling every module would take longer than the rest, and few are ever imported.
  .venv/bin/python -m pip install --quiet --disable-pip-version-check --no-compile \
    --constraint constraints.txt --editable ".[binary,$extra]"
  if [[ -n ${PYTHONDONTWRITEBYTECODE:-} ]]; then
    # Then imports cache nothing, and every process would compile its modules again.
    # Some packages ship files that are not meant to compile.
    .venv/bin/python -m compileall -qq -j 0 -x '/tests/' .venv/lib >/dev/null 2>&1 || true
  fi
  echo "$wanted" >"$stamp"
fi
