import runpy

import numpy as np
import pytest
import torch

from cases import BOX3, ROOT, constant
from iclq_agents import train
from iclq_baselines import measure_gap
from wrapped import assert_matches, simulated_costs


@pytest.mark.slow
def test_ppo_behind_cleanrls_wrappers_learns_and_its_gap_is_that_of_its_own_envs():
    run = train(BOX3, runpy.run_path(ROOT / "examples" / "torch_ppo.py")["train"], steps=30_000)
    agent, envs = run.policy_and_env()
    assert run.measure().gap == run.record.gap
    counts = [statistics.count for statistics in envs.get_attr("obs_rms")]
    assert measure_gap(agent.actor_mean, envs).gap < measure_gap(constant([0, 0, 0]), BOX3).gap / 5
    exploring = measure_gap(agent, envs, deterministic=False)
    np.testing.assert_equal([statistics.count for statistics in envs.get_attr("obs_rms")], counts)
    envs.set_attr("update_running_mean", False)
    costs = simulated_costs(envs, lambda seen: agent(torch.tensor(seen)).sample().numpy(), 4000)
    assert_matches(exploring, costs)
