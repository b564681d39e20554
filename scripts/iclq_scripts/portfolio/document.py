"""The analysis as the fields of `--json`."""

import math
from typing import Any

from iclq_baselines import Plan
from iclq_baselines.portfolio.strategies import SURPLUS
from iclq_scripts.portfolio.analysis import Analysis, TrackRecord
from iclq_scripts.portfolio.cautions import cautions

_OF_A_PLAN = ("wealth", "target", "multiplier", "mean", "variance", "penalty", "thresholds")
_ON_THE_WAY = ("ruined", "lowest_wealth", "peak_leverage")


def to_document(analysis: Analysis) -> dict[str, Any]:
    in_sample = {name: each._asdict() for name, each in analysis.in_sample.items()}
    out_of_sample = {name: _of_record(each) for name, each in analysis.out_of_sample.items()}
    surplus_plan = _of_plan(analysis, analysis.surplus_plan) | {
        "surplus": analysis.surplus_plan.surplus,
        "deviation_without_surplus": math.sqrt(analysis.surplus_plan.variance_without_surplus),
        "in_sample": in_sample.pop(SURPLUS),
        "out_of_sample": out_of_sample.pop(SURPLUS, None),
    }
    warnings = cautions(analysis)
    return _of_plan(analysis, analysis.plan) | {
        "periods": len(analysis.returns),
        "regime": analysis.regime,
        "annual_target": analysis.annual_target,
        "annual_riskless": analysis.annual_riskless,
        "in_sample": in_sample,
        "ruin_paths": analysis.ruin_paths,
        "out_of_sample": out_of_sample,
        "windows": len(analysis.starts),
        "surplus_plan": surplus_plan,
        "warnings": warnings,
        "notes": [*analysis.returns.attrs["notes"], *warnings, *analysis.notes],
    }


def _of_plan(analysis: Analysis, plan: Plan) -> dict[str, Any]:
    holdings = analysis.holdings(plan)
    return {name: getattr(plan, name) for name in _OF_A_PLAN} | {
        "holdings": dict(zip(analysis.returns.columns, holdings, strict=True)),
        "cash": plan.wealth - holdings.sum(),
        "leverage": analysis.leverage(plan),
    }


def _of_record(record: TrackRecord) -> dict[str, Any]:
    on_the_way = {name: getattr(record, name) for name in _ON_THE_WAY}
    stopped = {"stopped_at_ruin": record.stopped_at_ruin._asdict()}
    return record.outcome._asdict() | on_the_way | stopped
