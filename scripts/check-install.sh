#!/usr/bin/env bash
# Installs from a wheel or a git URL into a new venv outside the checkout, and runs the main job:
# model-based without the extra, then PPO with it. Usage: check-install.sh [wheel|git]
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
"${PYTHON:-python3}" -m venv venv
source venv/bin/activate

if [ "${1:-wheel}" = git ]; then
    origin="git+file://localhost$root" # older pips refuse a URL without a host
else
    pip wheel --quiet --no-deps "$root"
    origin="file://$(echo "$work"/iclq_gym-*.whl)"
fi
install() { pip install --quiet --no-compile --constraint "$root/constraints.txt" "$1 @ $origin"; }

install iclq-gym
iclq --version
iclq bench --tasks iclq/Box3-v0 --agents model-based --seeds 1 --out study
iclq report study --reference > /dev/null
if iclq train iclq/Box3-v0 --agent ppo --out ppo; then
    echo "PPO ran without the agents extra" >&2
    exit 1
fi
install "iclq-gym[agents]"
iclq train iclq/Box3-v0 --agent ppo --steps 100000 --out ppo
