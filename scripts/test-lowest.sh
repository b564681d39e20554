#!/usr/bin/env bash
# The tests, with each dependency at the lowest version that pyproject.toml allows.
set -euo pipefail
cd "$(dirname "$0")/.."
[ -d .venv-lowest ] || "${PYTHON:-python3}" -m venv .venv-lowest
source .venv-lowest/bin/activate
lowest=.venv-lowest/constraints.txt
sed -n '/^dependencies/,/^dev = /p' pyproject.toml | grep -o '"[^"]*>=[^"]*"' |
    sed -E 's/"//g; s/\[.*\]//; s/>=/==/' > "$lowest"
grep '^torch==' constraints.txt >> "$lowest"
python -m pip install --quiet --constraint "$lowest" --editable ".[dev]"
python -m pytest --quiet "$@"
