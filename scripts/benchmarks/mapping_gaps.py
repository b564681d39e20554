"""The gaps of PPO and SAC under each mapping, with and without a penalty on infeasibility.

Usage: python scripts/benchmarks/mapping_gaps.py FOLDER [WORKERS]

The studies are kept in the folder, and the same command resumes them.
"""

import sys
from pathlib import Path

from over_seeds import median_and_range

from iclq_agents import Study, run_study
from iclq_scripts.display.table_formats import to_markdown

TASKS = {"iclq/Slanted1-v0": "Slanted1", "iclq/Cone1-v0": "Cone1"}
AGENTS = ("ppo", "sac")
PENALTY = 0.3
# Under radial and gauge SB3's actions are never infeasible, so a penalty would change nothing.
VARIANTS = (
    ("closest", 0.0),
    ("closest", PENALTY),
    ("alpha", 0.0),
    ("alpha", PENALTY),
    ("radial", 0.0),
    ("gauge", 0.0),
)


def cell(study: Study, task: str, agent: str) -> str:
    gaps = [each.gap for each in study.records if (each.task, each.agent) == (task, agent)]
    return median_and_range(gaps)


def main(folder: Path, workers: int | None) -> None:
    columns = [(task, agent) for task in TASKS for agent in AGENTS]
    titles = [f"{agent}, {TASKS[task]}" for task, agent in columns]
    rows = [["mapping", "penalty", *titles]]
    for mapping, penalty in VARIANTS:
        settings = {"mapping": mapping, "infeasibility_penalty": penalty}
        out = folder / f"{mapping}-{penalty}"
        study = run_study(list(TASKS), AGENTS, out, settings=settings, workers=workers)
        rows.append([mapping, f"{penalty:g}", *(cell(study, *column) for column in columns)])
    print(to_markdown(rows))


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else None)
