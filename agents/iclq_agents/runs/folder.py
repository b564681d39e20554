"""A run's folder: run.json, problem.json, the weights and curve.csv.

run.json names the run's other files with their checksums, and replacing it is the one moment at
which the folder changes from one run to another.
"""

import errno
import hashlib
import json
from collections.abc import Container
from contextlib import suppress
from pathlib import Path

import numpy as np
import safetensors.numpy
from pydantic import ValidationError

from iclq_agents.learners.learner import Tensors
from iclq_agents.runs.migration import migrate_record
from iclq_agents.runs.record import FORMAT_VERSION, Record
from iclq_agents.runs.stored_settings import first_difference, to_json
from iclq_gym.atomic import write_atomically
from iclq_gym.errors import InputError, warn_user
from iclq_gym.formats.files import check_format, read_document
from iclq_gym.problem import Problem, load_problem

RECORD_FILE = "run.json"
_PROBLEM_FILE = "problem.json"
_WEIGHTS_VERSION = _CURVE_VERSION = 1
_FIRST_COLUMNS = "format_version,steps,gap"  # of every curve.csv that a run has written


class WouldLoseRun(InputError):
    """Saving a run would replace another."""


def write_run(folder: Path, record: Record, problem: Problem, tensors: Tensors) -> None:
    """Whatever fails on the way, the folder holds one whole run: the old one or the new."""
    to_json(record.settings)  # refuses what cannot be stored, before anything is written
    files = {_PROBLEM_FILE: json.dumps(problem.to_dict()).encode()}
    if tensors:
        # safetensors writes an array's raw memory, and reads it back in C order.
        ordered = {name: np.asarray(array, order="C") for name, array in tensors.items()}
        weights = safetensors.numpy.save(ordered, {"format_version": str(_WEIGHTS_VERSION)})
        files[f"weights-{record.steps}.safetensors"] = weights
    old = _checksums_in(folder)
    # A file that no run names is the user's own, and keeps its place.
    files = _set_aside(files, [name for name in files if name not in old], folder)
    # One that the old run still needs keeps it until the new run is whole.
    first = _set_aside(files, old, folder)
    _switch_to(folder, record, first)
    if first.keys() != files.keys():
        _switch_to(folder, record, files)
    _write_curve(folder / "curve.csv", record)


def check_loses_no_run(folder: Path, record: Record) -> None:
    """Raise WouldLoseRun if the folder has a run that this one neither repeats nor goes on from."""
    if not (folder / RECORD_FILE).exists():
        return
    try:
        stored = load_record(folder)
    except InputError:
        stored = None
    if stored is None or not _stands_for(record, stored):
        held = f"a run of {stored.agent} on {stored.task}" if stored else "a run"
        raise WouldLoseRun(
            f"{folder}: it holds {held}, which this one would replace. Choose another place, or "
            "pass --overwrite (in Python, overwrite=True)"
        )


def load_record(folder: Path) -> Record:
    """A run's record, without its other files."""
    path = folder / RECORD_FILE
    if not path.is_file():
        raise InputError(f"{folder}: not a run folder, or an incomplete one: it lacks {path.name}")
    try:
        document = read_document(path)
    except InputError as error:
        raise InputError(f"{folder}: the run is truncated or damaged. {error}") from None
    check_format(path, document.get("format_version"), FORMAT_VERSION)
    try:
        return Record.model_validate(migrate_record(document))
    except ValidationError as error:
        key = ".".join(map(str, error.errors()[0]["loc"]))
        raise InputError(f"{path}: damaged at {key}: {error.errors()[0]['msg']}") from None


def load_runs_problem(folder: Path, record: Record) -> Problem:
    """The problem that a run was trained on."""
    names = (name for name in record.checksums if name.endswith(_PROBLEM_FILE))
    return load_problem(folder / Path(next(names, _PROBLEM_FILE)).name)


def load_tensors(folder: Path, record: Record) -> Tensors:
    """A run's weights, after checking all its files against their checksums."""
    tensors: Tensors = {}
    for path, content in checked_files(folder, record).items():
        if path.suffix == ".safetensors":
            try:
                tensors = safetensors.numpy.load(content)
            except (safetensors.SafetensorError, KeyError) as error:  # or of a type NumPy lacks
                raise InputError(f"{path}: damaged: {error}") from None
    return tensors


def checked_files(folder: Path, record: Record) -> dict[Path, bytes]:
    """The content of the files that a record names, or InputError if one is lost or changed."""
    files = {}
    for name, checksum in record.checksums.items():
        path = folder / Path(name).name
        if not path.is_file():
            raise InputError(f"{folder}: the run is incomplete: it lacks {name}")
        files[path] = path.read_bytes()
        if _hash(files[path]) != checksum:
            raise InputError(f"{path}: truncated or changed since the run was saved")
    return files


def _stands_for(new: Record, stored: Record) -> bool:
    names = {"problem", "algorithm", "seed"}
    no_budget = {"steps": None}
    if new.model_dump(include=names) != stored.model_dump(include=names):
        return False
    if first_difference(stored.settings | no_budget, new.settings | no_budget):
        return False
    is_repeat = (new.steps, new.result) == (stored.steps, stored.result)
    goes_on = stored.steps in new.resumed_at and new.steps >= stored.steps
    return is_repeat or (goes_on and not new.broke_down)


def _set_aside(files: dict[str, bytes], kept: Container[str], folder: Path) -> dict[str, bytes]:
    """The files, each under a name of its own if it would change one that is to be kept."""
    renamed = {}
    for name, content in files.items():
        path = folder / name
        is_taken = name in kept and path.is_file() and path.read_bytes() != content
        renamed[f"{_hash(content)[:8]}-{name}" if is_taken else name] = content
    return renamed


def _write_curve(path: Path, record: Record) -> None:
    """The record has the curve too, so the run is whole without this file."""
    regrets = {
        point.steps: f"{point.regret.total},{point.regret.per_episode},{point.infeasible_share}"
        for point in record.regret_curve
    }
    rows = [
        f"{_CURVE_VERSION},{steps},{'inf' if gap is None else gap},{regrets.get(steps, ',,')}"
        for steps, gap in record.curve
    ]
    header = f"{_FIRST_COLUMNS},regret,regret_per_episode,infeasible_share"
    try:
        if path.is_file() and not path.read_bytes().startswith(_FIRST_COLUMNS.encode()):
            raise FileExistsError(errno.EEXIST, "a file of your own has that name")
        write_atomically(path, "\n".join([header, *rows, ""]))
    except OSError as error:
        warn_user(f"{path}: not written: {error.strerror}. The run itself is stored")


def _switch_to(folder: Path, record: Record, files: dict[str, bytes]) -> None:
    """Write the files and the record that names them, then remove what no record names."""
    before = _checksums_in(folder)
    checksums = {name: _hash(content) for name, content in files.items()}
    try:
        for name, content in files.items():
            write_atomically(folder / name, content)
        record = record.model_copy(update={"checksums": checksums})
        write_atomically(folder / RECORD_FILE, record.model_dump_json(indent=1))
    finally:
        for name in {*before, *files} - _checksums_in(folder).keys():
            with suppress(OSError):
                (folder / Path(name).name).unlink()


def _checksums_in(folder: Path) -> dict[str, str]:
    try:
        return load_record(folder).checksums
    except InputError:
        return {}


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
