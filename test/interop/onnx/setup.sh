#!/usr/bin/env bash
# Optimum needs an older transformers than the other judges, so it gets a small environment on top of theirs.
set -euo pipefail

requirements="$(cd "$(dirname "$0")" && pwd)/requirements.txt"
cache="${XDG_CACHE_HOME:-$HOME/.cache}/sparselens-test"
python="$cache/optimum/bin/python"
cmp -s "$requirements" "$cache/optimum/requirements.txt" && exit

packages() { "$1" -c 'import site; print(site.getsitepackages()[0])'; }
[ -x "$python" ] || "$cache/venv/bin/python" -m venv --without-pip "$cache/optimum"
packages "$cache/venv/bin/python" > "$(packages "$python")/judge.pth"
"$python" -m pip install --quiet --no-warn-conflicts --requirement "$requirements"
cp "$requirements" "$cache/optimum/requirements.txt"
