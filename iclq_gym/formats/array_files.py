"""A .mat or .npz file with A, B, Q and R, as the arguments of `Problem.from_arrays`.

Each variable's shape is read before its numbers, and nothing is unpickled.
"""

import io
import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from iclq_gym.errors import InputError, warn_user
from iclq_gym.formats.files import read_bytes
from iclq_gym.formats.state_space import LinearQuadratic
from iclq_gym.formats.validation import fold_keys
from iclq_gym.limits import LIMITS
from iclq_gym.model.arrays import Floats

SUFFIXES = (".mat", ".npz")
_SINGLE_VALUES = ("dt", "ts", "horizon", "discount", "gain_limit")
_READ = (*LinearQuadratic.model_fields, *_SINGLE_VALUES, "qf", "x0")
_OUTPUTS = ("C", "D")  # which have no part in the cost
_MOST_BYTES = 8 * LIMITS["controls"] ** 2  # of one variable: the largest R
_HDF5_MAT = b"MATLAB 7.3"
_ROUNDING = 1e-6  # of an eigenvalue that is 0


def read_array_file(path: Path) -> dict[str, Any]:
    """With a variable `dt`, A and B have continuous time; without, they are those of a step."""
    data = read_bytes(path)
    try:
        variables = (_npz_variables if path.suffix.lower() == ".npz" else _mat_variables)(data)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # a damaged file fails in any of several parsers
        raise InputError(
            f"{path}: not a readable {path.suffix} file ({error}). Write it with numpy.savez, or "
            "in MATLAB or Octave with save('-v7', ...)"
        ) from None
    if missing := [name for name in "ABQR" if name not in variables]:
        raise InputError(
            f"{path}: it needs the variables A, B, Q and R, and lacks {', '.join(missing)}. It has "
            f"{', '.join(variables)[:200] or 'none'}. In MATLAB, [A, B] = ssdata(sys) gives two"
        )
    if unread := [name for name in variables if not _is_read(name) and name not in _OUTPUTS]:
        warn_user(f"{path.name}: these variables are not read: {', '.join(unread)[:200]}")
    try:
        return _arguments(path, fold_keys("", {k: v for k, v in variables.items() if _is_read(k)}))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _arguments(path: Path, variables: dict[str, Any]) -> dict[str, Any]:
    for name in variables.keys() & _SINGLE_VALUES:
        variables[name] = variables[name].item() if variables[name].size == 1 else variables[name]
    if "ts" in variables:
        raise InputError(
            "Ts: it may be the step of discrete A and B, or that at which to sample continuous "
            "ones. For discrete ones leave it out, and for continuous ones call it dt"
        )
    if isinstance(dt := variables.get("dt"), int | float) and dt <= 0:
        raise InputError(
            "dt: for continuous time it is the length of a step; for discrete time leave it out"
        )
    letters = {k: variables.pop(k) for k in LinearQuadratic.model_fields if k in variables}
    model = LinearQuadratic.read("", letters)
    _warn_if_time_looks_otherwise(path, model.matrices()[0], model.dt)
    if "qf" in variables:
        if "horizon" not in variables:
            raise InputError(
                "Qf: a terminal cost needs the variable `horizon`, the number of steps"
            )
        terminal = variables.pop("qf")
        variables["terminal"] = terminal.item() if terminal.size == 1 else terminal
    if "x0" in variables:
        x0 = np.atleast_2d(variables.pop("x0"))
        variables["start"] = {"x": x0.T if len(x0) == len(model.matrices()[0]) else x0}  # columns
    return model.arguments() | variables


def _warn_if_time_looks_otherwise(path: Path, A: Floats, dt: float | None) -> None:
    """The wrong kind of time gives a wrong optimum, and only the eigenvalues hint at the right one.

    A sampled system's nearly always lie right of 0, and those of a continuous one seldom all do.
    """
    real_parts = np.linalg.eigvals(A).real
    if dt is None and real_parts.min() < _ROUNDING:
        warn_user(
            f"{path.name}: it has no dt, so A and B are taken as those of one step. If their time "
            "is continuous, add the variable dt"
        )
    if dt is not None and real_parts.min() > -_ROUNDING and real_parts.max() > _ROUNDING:
        warn_user(
            f"{path.name}: it has dt, so A and B are taken to have continuous time. If they are "
            "already those of one step, leave dt out"
        )


def _is_read(name: str) -> bool:
    return (name.lower() if len(name) > 1 else name) in _READ


def _npz_variables(data: bytes) -> dict[str, Any]:
    """Those that are not read are None."""
    variables: dict[str, Any] = {}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        for member in archive.namelist():
            variables[name := member.removesuffix(".npy")] = None
            if _is_read(name):
                with archive.open(member) as file:
                    is_first = npy.read_magic(file) == (1, 0)
                    read_header = (
                        npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
                    )
                    shape, _, dtype = read_header(file)
                    _check_variable(name, shape, dtype.itemsize, is_plain=not dtype.hasobject)
                    file.seek(0)
                    variables[name] = npy.read_array(file, allow_pickle=False)
    return variables


def _mat_variables(data: bytes) -> dict[str, Any]:
    """Those that are not read are None."""
    from scipy import sparse
    from scipy.io import loadmat, whosmat

    if data.startswith(_HDF5_MAT):
        raise InputError("MATLAB's format 7.3 is not read; use save('-v7', ...)")
    listed = whosmat(io.BytesIO(data))
    wanted = [name for name, _, _ in listed if _is_read(name)]
    for name, shape, kind in listed:
        if name in wanted:
            _check_variable(
                name, shape, 8, kind not in ("cell", "struct", "object", "function", "opaque")
            )
    loaded = loadmat(io.BytesIO(data), variable_names=wanted)
    arrays = {k: loaded[k].toarray() if sparse.issparse(loaded[k]) else loaded[k] for k in wanted}
    return {name: arrays.get(name) for name, _, _ in listed}


def _check_variable(name: str, shape: tuple[int, ...], item_size: int, is_plain: bool) -> None:
    if not is_plain:
        raise InputError(f"{name}: expected a matrix of numbers; objects and pickles are not read")
    if math.prod(shape) * item_size > _MOST_BYTES:
        raise InputError(
            f"{name}: its shape {shape} is past the limits of {LIMITS['states']} states and "
            f"{LIMITS['controls']} controls"
        )
