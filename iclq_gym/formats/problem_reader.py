"""From a problem document to its fields, by the reader of its kind."""

from collections.abc import Callable
from numbers import Integral
from pathlib import Path
from typing import Any

from iclq_gym.formats.files import check_format
from iclq_gym.formats.matrix_reader import read_matrices
from iclq_gym.formats.parts_reader import read_parts
from iclq_gym.formats.problem_fields import VECTOR_FORMAT, ProblemFields
from iclq_gym.formats.scalar_reader import read_scalar
from iclq_gym.formats.validation import fold_keys


def read_problem(document: Any, folder: Path, find_file: Callable[[str], Path]) -> ProblemFields:
    """Read a document whose files lie in `folder`. `find_file` gives that of a task or a path."""
    document = fold_keys("", document)
    is_one_state = isinstance(document.get("states"), Integral) and document["states"] == 1
    if is_one_state and (document.get("constraint") or document.get("stages")):
        del document["states"]  # only a scalar problem has those, and its 1 x 1 matrices are read
        if document.get("format_version") == VECTOR_FORMAT:
            del document["format_version"]
    if not {"parts", "states"} & document.keys():
        return read_scalar(document, folder)
    check_format("problem", document.get("format_version", VECTOR_FORMAT), VECTOR_FORMAT)
    return (
        read_parts(document, folder, find_file) if "parts" in document else read_matrices(document)
    )
