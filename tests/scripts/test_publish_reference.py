import re
import runpy
from unittest.mock import patch

import pytest
from stable_baselines3.common.buffers import ReplayBuffer, RolloutBuffer

from cases import BOX3, ROOT, box3
from iclq_agents import train
from iclq_agents.learners.catalogue import settings_for
from iclq_agents.studies.results import REFERENCE_FILE, reference_records
from iclq_agents.tuning.journal import Journal
from iclq_gym import list_tasks
from iclq_gym.formats.files import read_document

PUBLISHER = runpy.run_path(str(ROOT / "scripts" / "publish_reference.py"))
TABLES = runpy.run_path(str(ROOT / "scripts" / "manual" / "result_tables.py"))


@pytest.mark.parametrize("store", PUBLISHER["STUDY_FOLDERS"], ids=lambda store: store.name)
def test_the_stored_runs_are_those_that_the_study_files_ask_for(store):
    records = reference_records(store)
    assert {PUBLISHER["store_for"](record) for record in records} == {store}
    assert set(map(PUBLISHER["cell_of"], records)) == PUBLISHER["jobs_for"](store).keys()
    PUBLISHER["check_all_seeds"](records)
    PUBLISHER["check_protocols"](records)


def test_the_last_stage_of_the_ablation_lacks_only_the_penalty_of_scale_free_ppo():
    stages = read_document(PUBLISHER["EXPERIMENTS"] / "ablation.toml")["settings"]
    defaults = settings_for("scale-free-ppo", {})
    assert [key for key in defaults if stages[key] != defaults[key]] == ["rollout_buffer_kwargs"]


@pytest.mark.parametrize(
    "folder", sorted(TABLES["SEARCHES"].glob("*-*/*")), ids=lambda path: "/".join(path.parts[-2:])
)
def test_an_agent_has_the_best_settings_of_its_search_unless_the_manual_says_otherwise(folder):
    protocol, agent = folder.parts[-2:]
    best = min(Journal.load(folder).finished_trials, key=lambda trial: trial.score).settings
    found = read_document(folder / "settings.toml")["settings"]
    shipped = settings_for(agent, {}, protocol=protocol) | {"steps": found["steps"]}
    keeps_its_defaults = protocol == "core-1m" and agent in ("ppo", "scale-free-ppo")
    assert best.items() <= found.items()
    assert (shipped == found) != keeps_its_defaults


def test_the_manuals_tables_show_the_shipped_runs():
    for page, text in TABLES["updated_pages"]().items():
        assert page.read_text("utf-8") == text


def test_the_readme_counts_the_tasks_that_are_hard_for_the_heuristics():
    gaps = [TABLES["best_heuristic_gap"](task) for task in list_tasks("everything")]
    readme = (ROOT / "README.md").read_text("utf-8")
    stated = re.search(r"There are (\d+) \[tasks\]\S+ On (\d+) of them", readme)
    counted = (len(gaps), sum(gap >= 0.1 for gap in gaps))
    assert counted == tuple(map(int, stated.groups())) == (63, 54)


@pytest.mark.parametrize(
    ("options", "message"), [({"seed": 1000}, "reference seeds"), ({"steps": 500}, "defaults")]
)
def test_a_run_with_another_seed_or_budget_is_not_published(options, message):
    record = train(BOX3, "model-based", **options).record
    with pytest.raises(SystemExit, match=message):
        PUBLISHER["store_for"](record)


def shipped_on_box3(agent):
    return [each for each in reference_records() if (each.task, each.agent) == (BOX3, agent)]


def test_a_run_on_another_problem_under_a_tasks_name_is_not_published():
    other = {"problem": box3(horizon=2).fingerprint}
    with pytest.raises(SystemExit, match="not the registered task"):
        PUBLISHER["store_for"](shipped_on_box3("ppo")[0].model_copy(update=other))


def test_a_cell_that_lacks_a_seed_is_not_published():
    with pytest.raises(SystemExit, match="4 of the 5 seeds"):
        PUBLISHER["check_all_seeds"](shipped_on_box3("ppo")[1:])


def test_an_agent_that_lacks_a_task_of_its_protocol_is_not_published():
    runs = [each for each in reference_records() if each.protocol == "core-100k"]
    with pytest.raises(SystemExit, match="45 of the protocol's 50 runs"):
        PUBLISHER["check_protocols"]([each for each in runs if each.task != runs[0].task])


def test_a_new_run_replaces_its_seed_and_runs_with_other_settings_go():
    ppo, model_based = map(shipped_on_box3, ("ppo", "model-based"))
    repeated = ppo[0].model_copy(update={"seconds": 1.0})
    outdated = [each.model_copy(update={"settings": {"rounds": 99}}) for each in model_based]
    assert PUBLISHER["merged"](REFERENCE_FILE, outdated + ppo, [repeated]) == [repeated, *ppo[1:]]


def test_an_agent_is_refused_on_a_task_where_it_is_not_published():
    record = next(each for each in reference_records() if each.agent == "jax-sac-log")
    elsewhere = record.model_copy(update={"task": BOX3, "problem": box3().fingerprint})
    with pytest.raises(SystemExit, match="not among those that are published"):
        PUBLISHER["store_for"](elsewhere)


@pytest.mark.parametrize(
    "agent",
    [
        pytest.param(agent, marks=() if agent == "model-based" else pytest.mark.slow)
        for agent in TABLES["AGENTS"]
    ],
)
def test_a_shipped_run_repeats(agent):
    """On another kind of processor a network's run starts alike, and then rounding parts them."""
    shipped, repeated = shipped_on_box3(agent)[0], train(BOX3, agent).record
    alike = len(shipped.curve) if agent == "model-based" else 2
    old, new = ([point.gap for point in run.curve[:alike]] for run in (shipped, repeated))
    assert new == pytest.approx(old, rel=1e-4)
    assert 0.5 < repeated.gap / shipped.gap < 2


@pytest.mark.parametrize(
    ("agent", "buffer", "steps"),
    [("ppo", RolloutBuffer, 10_240), ("trpo", RolloutBuffer, 10_240), ("sac", ReplayBuffer, 4224)],
)
def test_the_listed_updates_are_the_batches_that_an_agent_draws(agent, buffer, steps):
    with patch.object(
        buffer, "_get_samples", autospec=True, side_effect=buffer._get_samples
    ) as draw:
        record = train(BOX3, agent, steps=steps).record
    assert TABLES["updates_of"](record) == draw.call_count > 0
