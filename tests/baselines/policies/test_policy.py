import gymnasium as gym
import numpy as np
import pytest

from cases import BOX3
from iclq_baselines import Policy, heuristic, measure_gap
from iclq_gym import InputError

GREEDY = heuristic("greedy", BOX3)
[WIDTH] = gym.make(BOX3).observation_space.shape
EXACT = measure_gap(GREEDY, BOX3).gap


def first_sign(observations, state):
    """It acts as if x kept the sign that it started with."""
    sign = observations[..., :1] if state is None else state
    return GREEDY(np.concatenate([sign, observations[..., 1:]], axis=-1)), sign


class FirstSign:
    def predict(self, observations, state=None):
        return first_sign(observations, state)


@pytest.mark.parametrize("batched", [True, False])
def test_a_declared_policy_has_the_exact_gap_and_is_called_only_as_it_says(batched):
    def act(observations):
        assert observations.ndim == 1 + batched
        return GREEDY(observations)

    result = measure_gap(Policy(act, batched=batched), BOX3, paths=512)
    assert result.gap == pytest.approx(EXACT, abs=2 * (result.gap - result.low))


@pytest.mark.parametrize("method", ["tilted", "stepped"])
@pytest.mark.parametrize("batched", [True, False])
def test_a_declared_memory_is_kept_as_a_checked_one_is(method, batched):
    declared = Policy(first_sign, batched=batched, recurrent=True)
    ours, checked = (
        measure_gap(p, BOX3, paths=256, method=method) for p in (declared, FirstSign())
    )
    assert ours.gap == pytest.approx(checked.gap)
    assert ours.low > 2 * EXACT


def test_a_declared_memory_is_never_read_as_a_table():
    env = gym.make(BOX3, observation="scale_free")
    late = Policy(lambda seen, state: (np.zeros((len(seen), 3)), None), recurrent=True)
    assert measure_gap(late, env, paths=128).method == "tilted"


def test_each_call_gets_a_new_key_and_the_seed_repeats_them():
    import jax

    policy = Policy(
        lambda seen, key: jax.random.uniform(key, (len(seen), 3), minval=-1), takes_key=True
    )
    first, again = (measure_gap(policy, BOX3) for _ in range(2))
    assert first == again
    assert first.gap == pytest.approx(measure_gap(heuristic("random", BOX3), BOX3).gap, rel=0.03)


def test_sample_takes_the_place_of_act_only_on_request():
    policy = Policy(GREEDY.__call__, sample=lambda seen: np.zeros((len(seen), 3)))
    gaps = [measure_gap(policy, BOX3, deterministic=each).gap for each in (True, False)]
    assert gaps == pytest.approx([EXACT, measure_gap(lambda _: [0, 0, 0], BOX3).gap], rel=0.05)


def test_a_declared_sample_is_never_taken_for_a_table():
    env = gym.make(BOX3, observation="scale_free")
    greedy = heuristic("greedy", env)

    def seldom_idle(seen):
        return greedy(seen) * (np.random.random((len(seen), 1)) > 1e-7)

    policy = Policy(greedy.__call__, sample=seldom_idle)
    methods = [measure_gap(policy, env, deterministic=each).method for each in (True, False)]
    assert methods == ["exact", "tilted"]


def test_a_policy_that_a_probe_refuses_is_pointed_to_policy_and_then_scored():
    calls = []

    def jittery(observations):  # harmless, but it differs from call to call
        calls.append(1)
        return GREEDY(observations) * (1 + 1e-3 * (len(calls) % 2))

    with pytest.raises(InputError, match=r"iclq_baselines\.Policy"):
        measure_gap(jittery, BOX3)
    assert measure_gap(Policy(jittery), BOX3).gap == pytest.approx(EXACT, rel=0.05)


class MadeForLongerObservations:
    observation_space = gym.spaces.Box(-1, 1, (99,))

    def predict(self, observations):
        assert observations.shape[1] == 99
        return GREEDY(observations[:, :WIDTH])


def fails_in_a_large_batch(observations):
    return GREEDY(observations)[:100]


@pytest.mark.parametrize(
    "policy",
    [
        3,
        lambda: 0,
        lambda seen: "left",
        lambda seen: [0.0] * 9,
        lambda seen: [np.nan] * 3,
        np.zeros((7, 7)),
        MadeForLongerObservations(),
        heuristic("greedy", gym.make(BOX3, action="control")),
        MadeForLongerObservations,
        Policy(fails_in_a_large_batch),
        Policy(lambda seen: np.zeros(3)),
        Policy(lambda seen, masks: GREEDY(seen), takes_masks=True),
    ],
)
def test_every_refusal_points_to_policy(policy):
    with pytest.raises(InputError, match=r"iclq_baselines\.Policy"):
        measure_gap(policy, BOX3)


def test_a_policy_that_was_made_for_another_space_is_scored_once_converted():
    model = MadeForLongerObservations()
    declared = Policy(lambda seen: model.predict(np.pad(seen, [(0, 0), (0, 99 - WIDTH)])))
    assert measure_gap(declared, BOX3).gap == pytest.approx(EXACT, rel=0.05)


def test_a_fault_of_the_environment_does_not_point_to_policy():
    with pytest.raises(InputError) as refusal:
        measure_gap(np.zeros((2, 3)), gym.make("Pendulum-v1"))
    assert "Policy" not in str(refusal.value)


@pytest.mark.parametrize(
    ("policy", "cause"),
    [
        (Policy(lambda seen: GREEDY.predict(seen)), "returned a tuple"),
        (Policy(lambda seen, state: GREEDY(seen), recurrent=True), "must return"),
        (Policy(lambda seen, state: (GREEDY(seen), state)), "declare recurrent"),
        (Policy(lambda seen: np.zeros(3)), "the shape.*batched=False"),
    ],
)
def test_an_answer_that_is_not_as_declared_is_refused(policy, cause):
    with pytest.raises(InputError, match=cause):
        measure_gap(policy, BOX3)


def test_a_table_with_a_sample_is_not_scored_as_the_table():
    policy = Policy(GREEDY, sample=lambda seen: np.zeros((len(seen), 3)))
    assert measure_gap(policy, BOX3, deterministic=False).low > 10 * EXACT
    for declared in (policy, Policy(GREEDY)):
        with pytest.raises(InputError, match="the policy uses 'gain'"):
            measure_gap(declared, gym.make(BOX3, action="control"))


@pytest.mark.parametrize(
    ("pack", "unpack"),
    [
        (np.ndarray.tolist, np.array),
        (lambda signs: np.tile(signs[:, None, None], (1, 256, 1)), lambda state: state[:, 0, 0]),
    ],
    ids=["a list", "a window as long as the batch"],
)
def test_a_state_follows_its_path_through_resampling(pack, unpack):
    env = gym.make("iclq/Heavy1-v0")
    optimal = heuristic("optimal", env)

    def gap_with(pack, unpack):
        def a_step_late(observations, state):
            late = observations.copy()
            late[:, 0] = observations[:, 0] if state is None else unpack(state)
            return optimal(late), pack(observations[:, 0])

        return measure_gap(Policy(a_step_late, recurrent=True), env, paths=256).gap

    assert gap_with(pack, unpack) == pytest.approx(gap_with(np.array, np.array))


def test_declarations_that_would_give_a_wrong_gap_are_refused():
    import jax

    shared = Policy(
        lambda seen, key: 0 * seen[:, :3] + jax.random.normal(key, (3,)), takes_key=True
    )
    with pytest.raises(InputError, match="the same noise"):
        measure_gap(shared, BOX3)
    with pytest.raises(InputError, match="no layer"):
        measure_gap(Policy(lambda seen, masks: GREEDY(seen), takes_masks=True), BOX3)
    with pytest.raises(InputError, match="it samples unless"):
        Policy(lambda seen, deterministic=False: seen)


def test_masks_that_are_set_on_the_environment_reach_the_policy():
    env = gym.make(BOX3)
    env.action_masks = lambda: np.zeros(3)
    masked = Policy(lambda seen, masks: masks * GREEDY(seen), takes_masks=True)
    idle = measure_gap(lambda seen: [0, 0, 0], BOX3).gap
    assert measure_gap(masked, env, paths=128).gap == pytest.approx(idle, rel=0.05)
