"""One episode's path as an RGB image."""

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import NDArray

from iclq_gym.model.arrays import Floats, Ints


def draw_path(t: int, path: Floats, regime: Ints, horizon: int | None) -> NDArray[np.uint8]:
    """For the latest states [steps, ...], up to step t. Each entry of x gets a line."""
    figure = Figure(figsize=(4.8, 3.2), dpi=100)
    canvas = FigureCanvasAgg(figure)
    axes = figure.add_axes((0.16, 0.15, 0.8, 0.74))
    first = t + 1 - len(path)
    axes.axhline(0, color="0.8")
    axes.plot(range(first, t + 1), path, marker="o", markersize=3)
    axes.set(xlabel="step", ylabel="x", xlim=(first, horizon or max(t, 10)))
    state = f"x = {path[-1]:.4g}" if path.ndim == 1 else f"|x| = {np.linalg.norm(path[-1]):.4g}"
    axes.set_title(state if np.ndim(regime) else f"{state}, regime {regime}")
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3].copy()
