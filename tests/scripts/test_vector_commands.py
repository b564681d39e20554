from pathlib import Path

import minari
import numpy as np
import pytest

from iclq_agents import load_run
from iclq_baselines import solve
from vector_cases import CART, matrices, two_parts

PARTS, MATRIX = "iclq/Parts1-v0", "iclq/Matrix1-v0"


def test_tasks_point_to_the_vector_ones(iclq):
    assert "iclq tasks everything" in iclq("tasks paper").out
    assert [task["states"] for task in iclq("tasks matrix --json").json["tasks"]] == [2, 4, 8, 16]
    assert "ShakenPendulum" in iclq("tasks physical").out


@pytest.mark.parametrize(("task", "shape"), [(PARTS, (2, 8, 1, 2, 2)), (MATRIX, (10, 1, 1, 2))])
def test_solve(iclq, task, shape):
    result = iclq(f"solve {task} --verify --json").json
    assert (np.shape(result["gains"]), result["cost"]) == (shape, solve(task).cost)
    assert 0 < result["verify_difference"] < 1e-8
    assert f"{result['cost']:.10g}" in iclq(f"solve {task}").out


@pytest.mark.parametrize(
    ("task", "agent", "steps"), [(PARTS, "scale-free-ppo", 4608), (MATRIX, "td3", 4224)]
)
def test_a_trained_run_scores_again_as_it_was_stored(iclq, task, agent, steps):
    trained = iclq(f"train {task} --agent {agent} --steps {steps} --out run --json").json
    again = iclq(f"gap {task} run --json").json
    assert again["gap"] == pytest.approx(trained["gap"])
    assert again.get("excess_by_part") == load_run("run").record.excess_by_part
    assert (again.get("excess_by_part") is None, Path("run/plot.png").is_file()) == (
        task == MATRIX,
        True,
    )
    assert "trained on" in iclq("gap iclq/Parts2-v0 run", status=2).err
    assert "needs a scalar state" in iclq("diagnose run", status=2).err


def test_a_users_tables_are_stored(iclq):
    two_parts().save("parts.toml")
    Path("tables_agent.py").write_text(
        "def train(training):\n    training.score_on(training.make_env())\n"
        "    return [[[0.1, 0.2]] * 2, [[-0.3]] * 2]"
    )
    trained = iclq("train parts.toml --agent tables_agent:train --out run --json").json
    assert (trained["method"], load_run("run").measure().gap) == ("exact", trained["gap"])


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        (f"train {PARTS} --agent scale-free-q", "a gain for each side of a scalar x"),
        (f"train {PARTS} --diagnose", "needs a scalar state"),
        (f"train {MATRIX} --agent projected", "no constraint"),
        (f"bench --tasks {PARTS} --agents scale-free-q greedy", "a gain for each side"),
        (f"bench --tasks {PARTS} --agents greedy --diagnose", "needs a scalar state"),
    ],
)
def test_what_cannot_apply_is_refused_with_the_reason(iclq, line, reason):
    assert reason in iclq(f"{line} --out out", status=2).err


@pytest.mark.parametrize(
    "problem", [two_parts(), matrices(**CART, additive=0.1, discount=0.9, terminal=1, gain_limit=2)]
)
def test_a_dataset_holds_the_states_and_its_true_cost(iclq, problem, monkeypatch):
    problem.save("own.toml")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(Path("datasets").resolve()))
    iclq("dataset own.toml --policy optimal --episodes 2")
    dataset = minari.load_dataset("iclq/own/optimal-v0")
    assert dataset[0].infos["x"].shape[1] == problem.states
    assert dataset.storage.metadata["behaviour_cost"] == pytest.approx(solve(problem).cost)
    assert dataset.recover_environment().unwrapped.problem == problem
