"""A run, and its folder: run.json, problem.json, the weights and curve.csv."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors.numpy
from pydantic import ValidationError

from iclq_agents.learners.catalogue import make_learner
from iclq_agents.learners.learner import Tensors
from iclq_agents.learners.training import Training
from iclq_agents.runs.record import FORMAT_VERSION, Record
from iclq_baselines import Gap, heuristic, measure_gap
from iclq_baselines.heuristics import POLICY_NAMES
from iclq_gym.envs.interface import interface_of
from iclq_gym.envs.single import IclqEnv, bare_env
from iclq_gym.errors import InputError
from iclq_gym.formats.files import PathLike, check_format, read_document, write_atomically
from iclq_gym.problem import Problem, ProblemSource, load_problem

RECORD_FILE = "run.json"


@dataclass(frozen=True)
class Run:
    record: Record
    problem: Problem
    tensors: Tensors

    def policy_and_env(self, task: ProblemSource | None = None) -> tuple[Any, Any]:
        """The trained policy, and an environment that measure_gap can score it on."""
        record = self.record
        problem = self.problem if task is None else load_problem(task)
        sizes = [(each.controls, each.regimes, each.horizon) for each in (self.problem, problem)]
        if sizes[0] != sizes[1]:
            raise InputError(
                f"the run was trained on {record.task}, whose (controls, regimes, horizon) are "
                f"{sizes[0]}, not {sizes[1]}"
            )
        if record.broke_down:
            raise InputError(f"the run {record.status}, so it has no policy: {record.message}")
        if record.agent in POLICY_NAMES:
            env = IclqEnv(problem)
            return heuristic(record.agent, env, record.seed), env
        training = Training(problem, record.seed, record.settings)
        learner = make_learner(record.agent, training)
        learner.restore(self.tensors)
        return learner.policy, bare_env(interface_of(training.scored_env).conventions)

    def measure(self, task: ProblemSource | None = None, **options: Any) -> Gap:
        """Score the stored policy again, on its own problem or on another of the same sizes."""
        return measure_gap(*self.policy_and_env(task), **options)

    def save(self, folder: PathLike) -> None:
        """run.json goes last and names the weights, so a folder always holds one whole run."""
        folder, record = Path(folder), self.record
        files = {"problem.json": json.dumps(self.problem.to_dict()).encode()}
        if self.tensors:
            weights = safetensors.numpy.save(self.tensors, {"format_version": str(FORMAT_VERSION)})
            files[f"weights-{record.steps}.safetensors"] = weights
        record = record.model_copy(update={"checksums": {k: _hash(v) for k, v in files.items()}})
        rows = [
            f"{FORMAT_VERSION},{steps},{'inf' if gap is None else gap}"
            for steps, gap in record.curve
        ]
        files["curve.csv"] = "\n".join(["format_version,steps,gap", *rows, ""]).encode()
        files[RECORD_FILE] = record.model_dump_json(indent=1).encode()
        for name, content in files.items():
            write_atomically(folder / name, content)
        for stale in folder.glob("weights-*.safetensors"):
            if stale.name not in files:
                stale.unlink()


def load_record(folder: Path) -> Record:
    path = folder / RECORD_FILE
    if not path.is_file():
        raise InputError(f"{folder}: not a run folder, or an incomplete one: it lacks {path.name}")
    try:
        document = read_document(path)
    except InputError as error:
        raise InputError(f"{folder}: the run is truncated or damaged. {error}") from None
    check_format(path, document.get("format_version"), FORMAT_VERSION)
    try:
        return Record.model_validate(document)
    except ValidationError as error:
        key = ".".join(map(str, error.errors()[0]["loc"]))
        raise InputError(f"{path}: damaged at {key}: {error.errors()[0]['msg']}") from None


def load_run(folder: PathLike) -> Run:
    """Open a run folder. Nothing in it is unpickled or imported."""
    folder = Path(folder)
    record, tensors = load_record(folder), {}
    for name, checksum in record.checksums.items():
        path = folder / Path(name).name
        if not path.is_file():
            raise InputError(f"{folder}: the run is incomplete: it lacks {name}")
        if _hash(content := path.read_bytes()) != checksum:
            raise InputError(f"{path}: truncated or changed since the run was saved")
        if path.suffix == ".safetensors":
            tensors = safetensors.numpy.load(content)
    return Run(record, load_problem(folder / "problem.json"), tensors)


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
