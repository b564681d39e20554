"""The "gain" action at a state of size 1, under each mapping that has a closed form."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from iclq_gym.envs.actions import ActionMap
from iclq_gym.envs.env_options import EnvOptions
from iclq_gym.envs.mapped_actions import MappedAction, MappedPartsAction
from iclq_gym.envs.mappings import CLOSEST, MAPPINGS
from iclq_gym.errors import InputError
from iclq_gym.jax.arrays import LARGEST_FACTOR, norm, row_of, times
from iclq_gym.model.arrays import Floats, stack_padded
from iclq_gym.model.polytope import faces_of
from iclq_gym.model.region import Region
from iclq_gym.model.rotations import ROTATION_ROUNDING
from iclq_gym.model.systems.parts import PartsSystem
from iclq_gym.problem import Problem


class _GainBox(NamedTuple):
    """What [-1, 1]^n stands for."""

    middle: Any
    half_width: Any

    def gain(self, action: jax.Array) -> jax.Array:
        return self.middle + self.half_width * action


class JaxGainAction:
    """For a scalar state and for matrices, which are one block."""

    def __init__(self, env_options: EnvOptions) -> None:
        self._mapping = MAPPINGS.get(env_options.mapping)
        self._steps = range(env_options.problem.system.constraint_steps)
        self.box = self._boxes_of(env_options.action_map)
        self._regions = self._regions_of(env_options.action_map)

    def controls(self, t: jax.Array, z: jax.Array, action: jax.Array) -> tuple[jax.Array, Any]:
        """The blocks' controls [blocks, n], and how far the action was from feasible."""
        box, regions = self._at(t, (self.box, self._regions))
        asked = jnp.clip(action, -LARGEST_FACTOR, LARGEST_FACTOR)
        point, meant = self._map(regions, asked)
        return box.gain(point)[None], norm(box.half_width * (asked - meant))

    def largest_controls(self) -> Floats:
        """A bound [n] on the size of each control of a block."""
        return (np.abs(self.box.middle) + self.box.half_width).max(axis=0)

    def _map(self, region: Any, action: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The feasible point of the cube that an action gives, and the action that it counts as."""
        clipped: Any = jnp.clip(action, -1, 1)
        if self._mapping is None:
            return clipped, clipped
        with jax.default_matmul_precision("highest"):  # a GPU would round to three digits
            point = jnp.clip(self._mapping.apply(Region(**region), clipped[:, None])[:, 0], -1, 1)
        return point, point if self._mapping.is_literal else clipped

    def _at(self, t: jax.Array, tables: Any) -> Any:
        step = jnp.minimum(t, len(self._steps) - 1)
        return jax.tree.map(lambda table: row_of(jnp.asarray(table), step), tables)

    def _boxes_of(self, action_map: ActionMap) -> _GainBox:
        return _stacked([_GainBox(*action_map.middle_and_half_width(t)) for t in self._steps])

    def _regions_of(self, action_map: ActionMap) -> Any:
        if not isinstance(action_map, MappedAction):
            return None
        return _stacked_regions([vars(action_map.region(t)) for t in self._steps])


class JaxPartsGainAction(JaxGainAction):
    """Each part takes its own share of the gain into its own polytope."""

    def __init__(self, env_options: EnvOptions) -> None:
        super().__init__(env_options)
        action_map = env_options.action_map
        self._system = PartsSystem.of(env_options.problem.system)
        self._bounds = self._part_boxes = None
        if isinstance(action_map, MappedPartsAction):
            self._part_boxes = _by_step(_stacked([self._boxes_of(p) for p in action_map.parts]))
            regions = [self._regions_of(part) for part in action_map.parts]
            self._regions = _by_step(_stacked_regions(regions))
        else:
            faces = [faces_of(self._system.polytopes(t)) for t in self._steps]
            bounds = _stacked([(each.lower, each.upper) for each in faces])
            self._bounds = [each.clip(-LARGEST_FACTOR, LARGEST_FACTOR) for each in bounds]

    def controls(self, t: jax.Array, z: jax.Array, action: jax.Array) -> tuple[jax.Array, Any]:
        box, shares = self._at(t, self.box), jnp.abs(z)
        asked, clipped = jnp.clip(action, -LARGEST_FACTOR, LARGEST_FACTOR), jnp.clip(action, -1, 1)
        wanted = self._hidden(box.gain(clipped))
        if self._mapping is None:
            lower, upper = self._at(t, self._bounds)
            v = jnp.clip(wanted, lower * shares, upper * shares)
            return v, norm(self._hidden(box.gain(asked)) - v)
        boxes, regions = self._at(t, (self._part_boxes, self._regions))
        v, missed = jax.vmap(self._map_part)(boxes, regions, shares, wanted)
        return v, norm(jnp.append(missed, box.half_width * (asked - clipped)))

    def largest_controls(self) -> Floats:
        return np.full(self._system.widest, np.linalg.norm(super().largest_controls()))

    def _hidden(self, gain: jax.Array) -> jax.Array:
        return times(self._system.padded_M.T, gain).reshape(-1, self._system.widest)

    def _map_part(
        self, box: _GainBox, region: Any, share: jax.Array, wanted: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """A part's control, and how far that which it was asked for lay from feasible."""
        scale = jnp.maximum(share, ROTATION_ROUNDING)  # so that a part at rest has its distance too
        is_free, gain = box.half_width > 0, wanted / scale
        action = jnp.where(is_free, (gain - box.middle) / jnp.where(is_free, box.half_width, 1), 0)
        point, meant = self._map(region, action)
        return share * box.gain(point), is_free * scale * (gain - box.gain(meant))


def gain_action_for(env_options: EnvOptions) -> JaxGainAction:
    """The action map of a JAX environment.

    Raises:
        InputError: If the mapping has no closed form on the problem's polytopes.
    """
    problem = env_options.problem
    if env_options.mapping == CLOSEST and _is_slanted(problem):
        raise InputError(
            'mapping: "closest" has no closed form on a polytope with slanted faces, so JAX cannot '
            'apply it. Use mapping="gauge", or "alpha" or "radial"'
        )
    return (JaxPartsGainAction if problem.parts else JaxGainAction)(env_options)


def _is_slanted(problem: Problem) -> bool:
    return any(len(each.offsets) for block in problem.system.blocks for each in block.polytopes)


def _stacked(tables: list[Any]) -> Any:
    """Trees of arrays as one, along a new first axis. A control or a face of zeros does nothing."""
    return jax.tree.map(lambda *arrays: stack_padded(arrays, 0.0), *tables)


def _stacked_regions(regions: list[dict[str, Any]]) -> Any:
    """The same for the fields of Regions, of which only flat ones have a plane."""
    if any(each["plane"] is not None for each in regions):
        regions = [each | {"plane": _plane_of(each)} for each in regions]
    return _stacked(regions)


def _plane_of(region: dict[str, Any]) -> Any:
    *leading, controls, _ = region["centre"].shape
    whole_space = np.tile(np.eye(controls), (*leading, 1, 1))
    return whole_space if region["plane"] is None else region["plane"]


def _by_step(tables: Any) -> Any:
    """From [parts, steps, ...] to [steps, parts, ...]."""
    return jax.tree.map(lambda table: table.swapaxes(0, 1), tables)
