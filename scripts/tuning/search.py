"""Gives each published agent ten trials on the practice tasks, for each of its protocols.

The defaults of recurrent-ppo come from one more search, on new problems with hidden regimes. The
journals are kept in scripts/tuning/searches, so running it again makes only what they lack.

Usage: python scripts/tuning/search.py [WORKERS [AGENT or PROTOCOL/AGENT...]]
"""

import sys
from functools import partial
from pathlib import Path

from iclq_agents import tune
from iclq_agents.learners.catalogue import search_space_of, settings_for
from iclq_agents.runs.output import locked
from iclq_agents.tuning.journal import Journal, Trial
from iclq_baselines import generate_problem
from iclq_gym.formats.files import read_document

FOLDER = Path(__file__).parent / "searches"
TRIALS = 10
STUDIES = map(read_document, sorted((Path(__file__).parents[1] / "reference").glob("*.toml")))
AGENTS = {  # a labelled variant takes the settings of its agent's search
    study["protocol"]: [agent for agent in study["agents"] if "=" not in agent]
    for study in STUDIES
    if "protocol" in study
}
AGENTS["offline-100k"] = ["bc", "td3-bc"]  # model-based has nothing to search there
AGENTS["hidden"] = ["recurrent-ppo"]
# A search sees only final gaps, and fewer rounds would leave the early checkpoints untrained.
FIXED = {"model-based": ("rounds",)}
FRAMES = [4, 8, 16]  # searched too, where a protocol's settings stack frames
# Where best values that became settings lay at an edge of the journal's ranges, one more trial
# takes them beyond it.
PAST_THE_EDGE = {
    ("core-100k", "ppo"): {"n_epochs": 20},
    ("core-100k", "td3"): {"buffer_size": 5000, "action_noise": 1.5, "infeasibility_penalty": 6.0},
    ("core-100k", "crossq"): {"buffer_size": 5000, "infeasibility_penalty": 6.0},
    ("core-100k", "scale-free-ppo"): {"infeasibility_penalty": 6.0},
    ("core-100k", "log-ppo"): {"n_epochs": 20},
    ("offline-100k", "td3-bc"): {"tau": 0.0005},
    ("core-1m", "scale-free-ppo"): {"infeasibility_penalty": 6.0},
    ("core-1m", "log-ppo"): {"n_epochs": 20},
    ("adapt-1m", "scale-free-ppo"): {"infeasibility_penalty": 15.0, "frames": 32},
    ("adapt-1m", "log-ppo"): {"infeasibility_penalty": 15.0, "frames": 2},
}


def add_last_trial(folder: Path, changes: dict[str, float]) -> None:
    """Follow the regular trials with the best of them, changed so, unless that has been done."""
    with locked(folder, "iclq tune"):
        journal = Journal.load(folder)
        assert journal is not None
        regular, added = journal.trials[:TRIALS], journal.trials[TRIALS:]
        last = Trial(settings=min(regular, key=lambda trial: trial.score).settings | changes)
        if [trial.settings for trial in added] != [last.settings]:
            journal.trials = [*regular, last]
            journal.save(folder)


def search(group: str, agent: str, workers: int | None) -> None:
    tasks, protocol = "adapt-practice" if group == "adapt-1m" else "practice", group
    if group == "hidden":
        likes = ("Hidden1", "Hidden2")
        tasks, protocol = {f"like-{like}": generate_problem(1000, like) for like in likes}, None
    out = FOLDER / group / agent
    defaults = settings_for(agent, {}, protocol=protocol)
    fixed = {key: defaults[key] for key in FIXED.get(agent, ())}
    is_new = not out.exists()  # a stored search keeps its own ranges
    space = search_space_of(agent) | {"frames": FRAMES} if is_new and "frames" in defaults else None
    go_on = partial(
        tune, tasks, agent, out, protocol=protocol, settings=fixed, search=space, workers=workers
    )
    found = go_on(trials=TRIALS)
    if beyond := PAST_THE_EDGE.get((group, agent)):
        add_last_trial(out, beyond)
        found = go_on(trials=TRIALS + 1)
    best = min(found.trials, key=lambda trial: trial["score"])
    change = f"{found.trials[0]['score']:.2%} to {found.score:.2%}"
    print(f"{group}, {agent}: {change}, with {best['settings']}", flush=True)


def main(workers: int | None, chosen: list[str]) -> None:
    searches = {f"{group}/{agent}": (group, agent) for group in AGENTS for agent in AGENTS[group]}
    if unknown := {*chosen}.difference(searches, *AGENTS.values()):
        sys.exit(f"error: {min(unknown)} is not among the agents that are searched")
    for name, (group, agent) in searches.items():
        if not chosen or {name, agent} & {*chosen}:
            search(group, agent, workers)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else None, sys.argv[2:])
