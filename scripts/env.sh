#!/usr/bin/env bash
# Build the environment, or bring it up to date.
# Usage: [DOLFINX=conda|wheel] [PYTHON=interpreter] [VENV=folder] scripts/env.sh [extra]
set -euo pipefail
cd -P "$(dirname "$0")/.."

extra=${1:-dev}
venv=${VENV:-.venv}
[[ $venv == /* ]] || venv=$PWD/$venv
name=${venv#"$PWD"/}
stamp=$venv/installed-$extra

fail() {
  echo "error: $*" >&2
  exit 1
}

# Only this version will do, since not every library has a build for the next.
version=$(<.python-version)
fits() {
  [[ $("$1" -c 'import sys; print("%d.%d" % sys.version_info[:2])' 2>/dev/null) == "$version" ]]
}

candidates() {
  type -aP "python$version" python3
  # pyenv's shims run only the selected version, so look behind them.
  compgen -G "${PYENV_ROOT:-$HOME/.pyenv}/versions/$version*/bin/python"
  if command -v uv >/dev/null; then
    uv python find --no-project --system "$version" 2>/dev/null
  fi
}

find_python() {
  local candidate
  while read -r candidate; do
    if fits "$candidate"; then
      echo "$candidate"
      return
    fi
  done <<<"$(candidates || true)"
  fail "Found no Python $version on PATH, in pyenv or in uv. Install one, for example with
'uv python install $version' or 'pyenv install $version', or name it: make env PYTHON=/path/to/python"
}

conda_tool() {
  type -P micromamba || type -P mamba || type -P conda
}

# `conda create` or `conda update`, in the spelling that all three tools take.
solve() {
  local tool log
  tool=$(conda_tool) || fail "The official DOLFINx needs micromamba, mamba or conda on PATH.
Install one, or take the wheel: rm -rf $name && make env DOLFINX=wheel"
  echo "Installing the official DOLFINx into $name with ${tool##*/}, from environment.yml"
  # With --quiet, micromamba would not say why a solve failed.
  if ! log=$(CONDA_ALWAYS_YES=true MAMBA_ALWAYS_YES=true \
    "$tool" env "$1" --prefix "$venv" --file environment.yml 2>&1 </dev/null); then
    tail -n 40 <<<"$log" >&2
    return 1
  fi
  cksum <environment.yml >"$venv/installed-conda"
  sed "s|@PREFIX@|$(printf %q "$venv" | sed 's/[\\&|]/\\&/g')|" scripts/activate.in \
    >"$venv/bin/activate"
}

create_with_conda() {
  solve create && return
  rm -rf "$venv"
  fail "conda-forge's packages could not be installed. To take the wheel: make env DOLFINX=wheel"
}

create_with_wheel() {
  local python
  python=${PYTHON:-$(find_python)}
  fits "$python" || fail "PYTHON=$python is not Python $version."
  "$python" scripts/system.py
  echo "Creating $name with $("$python" --version) and the third-party DOLFINx wheel, since $1."
  "$python" -m venv "$venv" || {
    rm -rf "$venv"
    exit 1
  }
}

# pip must not replace what conda installed, so only the other packages are pinned.
pins() {
  "$venv/bin/python" -I - <<'PYTHON'
import re
from importlib.metadata import distributions

plain = lambda name: re.sub(r"[-_.]+", "-", name).lower()
theirs = {plain(d.name) for d in distributions() if (d.read_text("INSTALLER") or "").strip() != "pip"}
print(*(line for line in open("constraints.txt") if plain(line.split("==")[0]) not in theirs), sep="")
PYTHON
}

wanted=${DOLFINX:-}
[[ $wanted =~ ^(conda|wheel|)$ ]] || fail "DOLFINX=$wanted: use DOLFINX=conda or DOLFINX=wheel."

if [[ ! -e $venv ]]; then
  if [[ $wanted == wheel ]]; then
    create_with_wheel "DOLFINX=wheel"
  elif [[ $wanted == conda ]]; then
    create_with_conda
  elif [[ -n ${PYTHON:-} ]]; then
    create_with_wheel "PYTHON names an interpreter"
  elif conda_tool >/dev/null; then
    create_with_conda
  else
    create_with_wheel "no micromamba, mamba or conda is on PATH"
  fi
fi

# Scripts hold the environment's absolute path, so a moved or copied one runs the wrong Python.
if ! fits "$venv/bin/python" || ! grep -qsF "$venv" "$venv/bin/pip"; then
  fail "$name is incomplete, was moved, or has another Python than $version. Run: rm -rf $name"
fi
if [[ -d $venv/conda-meta ]]; then kind=conda extras=system,$extra; else kind=wheel extras=binary,$extra; fi
if [[ ${wanted:-$kind} != "$kind" ]]; then
  fail "DOLFINX=$wanted, but $name was made with DOLFINX=$kind. Run: rm -rf $name"
fi
if [[ $kind == conda && $(cksum <environment.yml) != "$(cat "$venv/installed-conda" 2>/dev/null)" ]]; then
  solve update || fail "$name could not be updated. Run: rm -rf $name"
fi
"$venv/bin/python" scripts/system.py

# Contents, not dates: switching branches touches files without changing them.
contents=$(cat pyproject.toml constraints.txt | cksum)
if [[ ! -e $stamp || $(<"$stamp") != "$contents" ]]; then
  echo "Installing dolfinx-tamed[$extras] into $name"
  pins >"$venv/constraints.txt"
  # Byte-compiling every module would take longer than the rest, and few are ever imported.
  "$venv/bin/python" -m pip install --quiet --disable-pip-version-check --no-compile \
    --root-user-action=ignore --constraint "$venv/constraints.txt" --editable ".[$extras]"
  if [[ -n ${PYTHONDONTWRITEBYTECODE:-} ]]; then
    # Then imports cache nothing, and every process would compile its modules again.
    # Some packages ship files that are not meant to compile.
    "$venv/bin/python" -m compileall -qq -j 0 -x '/tests/' "$venv/lib/python3."??/ >/dev/null 2>&1 || true
  fi
  echo "$contents" >"$stamp"
fi
