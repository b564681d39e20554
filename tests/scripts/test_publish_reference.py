import runpy

import pytest

from cases import BOX3, ROOT
from iclq_agents import train
from iclq_agents.studies.results import reference_records

PUBLISHER = runpy.run_path(str(ROOT / "scripts" / "publish_reference.py"))


def test_the_shipped_runs_have_todays_default_settings_and_the_first_five_seeds():
    records = reference_records()
    assert records
    for record in records:
        PUBLISHER["check_fit_to_publish"](record)


@pytest.mark.parametrize(
    ("options", "message"), [({"seed": 1000}, "reference seeds"), ({"steps": 500}, "defaults")]
)
def test_a_run_with_another_seed_or_budget_is_not_published(options, message):
    record = train(BOX3, "model-based", **options).record
    with pytest.raises(SystemExit, match=message):
        PUBLISHER["check_fit_to_publish"](record)


def test_a_cell_that_lacks_a_seed_is_not_ranked():
    records = [
        each
        for each in reference_records()
        if each.agent == "model-based" and (each.task, each.seed) != (BOX3, 4)
    ]
    header, row = PUBLISHER["quick_table"](PUBLISHER["whole_cells"](records))
    assert row[header.index("tasks")] == "3"
