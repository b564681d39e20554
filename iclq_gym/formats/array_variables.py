"""The variables of a .mat or .npz file. Each shape is read first, and nothing is unpickled."""

import io
import math
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, NamedTuple

from numpy.lib import format as npy

from iclq_gym.errors import InputError
from iclq_gym.formats.files import read_bytes
from iclq_gym.limits import LIMITS

_MOST_BYTES = 16 * max(LIMITS["states"], LIMITS["controls"]) ** 2  # two starts for each state
_HDF5_MAT = b"MATLAB 7.3"
_NOT_NUMBERS = ("cell", "struct", "object", "function", "opaque", "char")
_UNNAMED_OBJECT = "None"  # SciPy's name for a MATLAB object, such as an ss, a tf or a string

IsWanted = Callable[[str], bool]


class Unread(NamedTuple):
    """A variable that was passed over."""

    numbers: int = 0  # how many it holds


def read_variables(path: Path, is_wanted: IsWanted) -> dict[str, Any]:
    """Every variable by its name: an array, or `Unread` if it is not wanted or holds no numbers."""
    data, read = read_bytes(path), _from_npz if path.suffix.lower() == ".npz" else _from_mat
    try:
        return read(data, is_wanted)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # a damaged file fails in any of several parsers
        raise InputError(
            f"{path}: not a readable {path.suffix} file ({error}). Write it with numpy.savez, or "
            "in MATLAB or Octave with save('-v7', ...)"
        ) from None


def _from_npz(data: bytes, is_wanted: IsWanted) -> dict[str, Any]:
    variables: dict[str, Any] = {}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        for member in archive.namelist():
            name = member.removesuffix(".npy")
            with archive.open(member) as file:
                variables[name] = Unread() if name == member else _from_npy(name, file, is_wanted)
    return variables


def _from_npy(name: str, file: IO[bytes], is_wanted: IsWanted) -> Any:
    is_first = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(file)
    if dtype.hasobject or not is_wanted(name):
        return Unread(0 if dtype.hasobject else math.prod(shape))
    _check_size(name, shape, dtype.itemsize)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _from_mat(data: bytes, is_wanted: IsWanted) -> dict[str, Any]:
    from scipy import sparse
    from scipy.io import loadmat, matlab, whosmat

    if data.startswith(_HDF5_MAT):
        raise InputError("MATLAB's format 7.3 is not read; use save('-v7', ...)")
    whole, variables = io.BytesIO(data), dict[str, Any]()
    # whosmat fails on an object, so it gets one variable at a time. Format 4 has no objects.
    is_format_4 = matlab.matfile_version(whole)[0] == 0
    for label, file in [("", whole)] if is_format_4 else matlab.varmats_from_mat(whole):
        if label == _UNNAMED_OBJECT:
            variables["a MATLAB object"] = Unread()
        elif label or is_format_4:  # the data of objects have no name at all
            for name, shape, kind in whosmat(file):
                variables[name] = Unread(0 if kind in _NOT_NUMBERS else math.prod(shape))
                if is_wanted(name) and kind not in _NOT_NUMBERS:
                    _check_size(name, shape, 8)
                    array = loadmat(file, variable_names=[name])[name]
                    variables[name] = array.toarray() if sparse.issparse(array) else array
    return variables


def _check_size(name: str, shape: tuple[int, ...], item_size: int) -> None:
    if math.prod(shape) * item_size > _MOST_BYTES:
        raise InputError(
            f"{name}: its shape {shape} is past the limits of {LIMITS['states']} states and "
            f"{LIMITS['controls']} controls"
        )
