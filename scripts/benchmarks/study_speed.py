"""Two workers beside one, the share of time spent on gaps, and a report of 5,000 runs."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from iclq_agents import train
from iclq_agents.learners.agent import Agent
from iclq_agents.runs.curve import checkpoints
from iclq_agents.runs.job import Job
from iclq_agents.runs.record import CurvePoint
from iclq_agents.studies.folder import StudyFolder
from iclq_agents.studies.plan import StudyPlan
from iclq_gym import list_tasks


def timed(line: str) -> float:
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", "iclq_scripts", *line.split()], check=True, capture_output=True
    )
    return time.perf_counter() - start


def write_large_study(path: Path) -> None:
    """25 tasks, 10 agents and 20 seeds: one real run for each task, with its gaps jittered."""
    rng, agents = np.random.default_rng(0), [f"agent-{k}" for k in range(10)]
    runs = [train(task, "model-based", steps=2000) for task in list_tasks()[:25]]
    with StudyFolder(path).writing(StudyPlan({}, [], {}, range(20)), overwrite=False) as folder:
        for run, agent, seed in ((r, a, s) for r in runs for a in agents for s in range(20)):
            curve = [CurvePoint(steps, rng.lognormal() / steps) for steps in checkpoints(2000)]
            result = run.record.result.model_copy(
                update=dict.fromkeys(("gap", "low", "high"), curve[-1].gap)
            )
            record = run.record.model_copy(
                update={"agent": agent, "seed": seed, "curve": curve, "result": result}
            )
            folder.store(
                Job(record.task, run.problem, Agent(agent, agent), seed, {}),
                type(run)(record, run.problem, {}),
            )


def main(root: Path) -> None:
    line = "bench --tasks quick --agents ppo scale-free-ppo --seeds 2"
    one, two = (timed(f"{line} --workers {count} --out {root}/{count}") for count in (1, 2))
    print(f"16 runs: {one:.0f} s on one worker, {two:.0f} s on two, {one / two:.2f} times as fast.")
    runs = pd.read_csv(root / "1" / "results.csv")
    print(f"Measuring gaps took at most {(runs.gap_seconds / runs.seconds).max():.1%} of a run.")
    for steps in (1_000_000, 100_000):
        records = [train(task, steps=steps, seed=1000).record for task in list_tasks("practice")]
        shares = {each.task: round(each.gap_seconds / each.seconds, 3) for each in records}
        print(f"Of PPO's runs of {steps:,} steps, it took these shares: {shares}")
    write_large_study(root / "large")
    taken, page = timed(f"report {root}/large"), root / "large" / "report.html"
    print(f"A report of 5,000 runs: {taken:.1f} s, {page.stat().st_size / 1e6:.1f} MB.")


if __name__ == "__main__":  # name a folder to keep the report
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1] if len(sys.argv) > 1 else scratch))
