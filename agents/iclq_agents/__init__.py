"""Learners and saved runs. The Stable-Baselines3 bridge is in iclq_agents.sb3."""

from iclq_agents.run import Run, load_run
from iclq_agents.trainer import train
from iclq_agents.training import Training

__all__ = ["Run", "Training", "load_run", "train"]
