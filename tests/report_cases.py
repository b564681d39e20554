"""Runs for reports, made from the shipped ones without any training."""

from functools import cache

from iclq_agents.runs.curve import checkpoints
from iclq_agents.runs.record import Regret, RegretPoint
from iclq_agents.studies.protocol import Protocol
from iclq_agents.studies.results import Results, reference_records
from iclq_gym import load_problem
from iclq_scripts.report.build import write_report
from iclq_scripts.report.selection import Selection

_all_shipped = cache(reference_records)


def shipped(agent, task=None, protocol=None):
    runs = (run for run in _all_shipped() if (run.agent, run.protocol) == (agent, protocol))
    return [run for run in runs if task in (None, run.task)]


def changed(runs, **fields):
    return [run.model_copy(update=fields) for run in runs]


def as_of_0_3(runs):
    """The runs without what release 0.3.0 did not record."""
    versions = runs[0].versions | {"iclq-gym": "0.3.0"}
    regret = {"regret": None, "regret_curve": [], "infeasible_share": None}
    return changed(runs, **regret, versions=versions, options_used=[], episode_steps=None)


def with_regret(run, per_episode, **fields):
    """The run, as if each episode of ten steps had this regret, and a quarter were infeasible."""
    curve = [
        RegretPoint(
            steps=n,
            regret=Regret(
                total=per_episode * n / 10, per_episode=per_episode, episodes=n / 10, steps=n
            ),
            infeasible_share=0.25,
        )
        for n in checkpoints(run.settings["steps"])
    ]
    recorded = {"regret": curve[-1].regret, "regret_curve": curve, "infeasible_share": 0.25}
    return run.model_copy(update=recorded | fields)


def select(runs):
    protocol = runs[0].protocol and Protocol.named(runs[0].protocol)
    problems = {task: load_problem(task) for task in {run.task for run in runs}}
    return Selection.of(Results(runs, problems, protocol))


def report(runs, out):
    write_report(select(runs), out)
    return out
