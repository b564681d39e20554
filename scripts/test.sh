#!/usr/bin/env bash
# The tests. Arguments go to pytest.
set -euo pipefail
source "$(dirname "$0")/setup.sh"
install_with dev
python -m pytest --quiet --numprocesses auto --dist worksteal "$@"
