import math
from typing import Annotated

import typer

from iclq_scripts.commands.options import AllowPickle, Json, Loader, Mapping, Seed, Task, read_task


def command(
    task: Task,
    policies: Annotated[
        list[str],
        typer.Argument(
            metavar="POLICY...", help="A run folder, an SB3 zip, module:callable or a heuristic."
        ),
    ],
    method: Annotated[
        str, typer.Option(help="auto, exact, tilted, stepped, grid or plain.")
    ] = "auto",
    paths: Annotated[
        int | None, typer.Option(help="How many paths an estimate uses; up to 4096 by default.")
    ] = None,
    seed: Seed = 0,
    observation: Annotated[str | None, typer.Option(help="What a module:callable sees.")] = None,
    action: Annotated[
        str | None, typer.Option(help="What a module:callable or a zip returns: gain or control.")
    ] = None,
    mapping: Mapping = None,
    agent: Loader = None,
    allow_pickle: AllowPickle = False,
    stochastic: Annotated[
        bool, typer.Option("--stochastic", help="Let a model sample its actions.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Measure how far policies are from the optimum."""
    problem = read_task(task)

    from iclq_agents.learners.user_code import reporting_faults_of
    from iclq_agents.runs.heuristic_run import heuristic_and_env
    from iclq_baselines import measure_gap
    from iclq_baselines.heuristics import POLICY_NAMES
    from iclq_scripts.commands.policies import load_policy
    from iclq_scripts.display.console import progress_bar, show_gaps, show_json
    from iclq_scripts.portfolio.money import show_investors
    from iclq_scripts.portfolio.saved_market import SavedMarket

    market, results, investors = SavedMarket.of(problem), [], {}
    with progress_bar() as bar:
        for name in bar.track(policies, description="measuring"):
            policy, env = load_policy(
                name,
                problem,
                seed,
                agent,
                allow_pickle,
                observation=observation,
                action=action,
                mapping=mapping,
            )
            is_table_alone = name in POLICY_NAMES and not (observation or action or mapping)
            if is_table_alone and problem.system.is_scalar:  # others' tables are never cut
                (policy, env), is_table_alone = heuristic_and_env(name, problem, seed), False
            with reporting_faults_of(name):
                gap = measure_gap(
                    policy,
                    problem if is_table_alone else env,
                    seed,
                    method=method,
                    paths=paths,
                    deterministic=not stochastic,
                )
            results.append({"policy": name} | gap.to_dict() | gap.excess_by())
            if market is None or math.isinf(gap.cost):
                continue
            if investor := market.investor(policy, env, gap.cost, not stochastic):
                investors[name], results[-1]["portfolio"] = investor, market.to_document(investor)
    if as_json:  # one policy's fields also stand at the top, as they do for `iclq train`
        show_json({"results": results} | (results[0] if len(results) == 1 else {}))
    else:
        show_gaps((result["policy"], result) for result in results)
        if market and investors:
            show_investors(market, investors)
