#!/usr/bin/env bash
# The main job: solve the task Box3, train PPO on it, and report the gap.
set -euo pipefail
source "$(dirname "$0")/setup.sh"
install_with agents
cat << 'END'

1. Solving Box3. At step t the best control is K|x|, and the least cost from there on is G x^2.
   The residuals say how closely these meet the equations of an optimum.

END
iclq solve iclq/Box3-v0
cat << 'END'

2. Training PPO, which sees only observations and rewards. Its gap is its cost above the optimum.
   It takes half a minute. Over 20 seeds the median gap is 0.36%, and the range 0.1% to 1.1%.
   Acting greedily has 0.66%, which three seeds in four beat.

END
iclq train iclq/Box3-v0 --agent ppo --out "runs/box3-ppo-$(date +%Y%m%d-%H%M%S)" "$@"
echo
echo "Next, run 'source .venv/bin/activate' and follow docs/tutorial.md."
