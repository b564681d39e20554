#!/usr/bin/env bash
# Installs from a wheel or a git URL into a new venv outside the checkout, and runs the main job.
# Then, for each extra by itself, checks that its feature asks for it, and works once it is there.
# Usage: check-install.sh [wheel|git] [EXTRA...]   The extras are "agents" by default.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
kind=${1:-wheel}
extras=${*:2}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
source "$root/scripts/setup.sh"
[[ $kind =~ ^(wheel|git)$ ]] || fail "expected wheel or git, got $kind"
for extra in $extras; do
    [[ $extra =~ ^(agents|jax|tune|datasets|ray)$ ]] || fail "there is no check of an extra $extra"
done
cd "$work"
"${PYTHON:-python3}" -m venv venv
source venv/bin/activate

if [ "$kind" = git ]; then
    origin="git+file://localhost$root" # older pips refuse a URL without a host
else
    pip wheel --quiet --no-deps "$root"
    origin="file://$(echo "$work"/iclq_gym-*.whl)"
fi
install() { pip install --quiet --no-compile --constraint "$root/constraints.txt" "$1 @ $origin"; }

use() {
    case $1 in
        agents) iclq train Box3 --agent ppo --steps 100000 --out ppo ;;
        jax) iclq train Box3 --agent jax-ppo --steps 100000 --out jax-ppo ;;
        tune) iclq tune --agent model-based --tasks Box3 --steps 1000 --trials 2 --out search ;;
        datasets) iclq dataset Box3 --policy optimal --episodes 5 --out datasets ;;
        ray) # It needs a cluster, which only the tests start; so once installed it is just imported.
            if pip show --quiet ray 2> /dev/null; then
                python -c 'import ray.util.client'
            else
                iclq bench --tasks Box3 --agents model-based --ray HOST:6379 --out cluster
            fi ;;
    esac
}

install iclq-gym
iclq --version
# As in a slim container, no other program is on PATH. A study that hangs at its end fails.
timeout 300 env PATH="$work/venv/bin" iclq bench --tasks Box3 --agents model-based --seeds 1 --out study
iclq report study --reference > /dev/null
cp -a venv bare
for extra in ${extras:-agents}; do
    rm -r venv && cp -a bare venv # no extra may lean on another
    if use "$extra" 2> refusal || ! grep "'$extra' extra" refusal; then
        echo "Without the $extra extra, its feature did not ask for it" >&2
        exit 1
    fi
    [ "$extra" != agents ] || (cd "$root" && prepare_torch)
    install "iclq-gym[$extra]"
    use "$extra"
done
