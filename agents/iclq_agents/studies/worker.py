"""One job, as a worker runs it."""

import os
import sys
import threading
import time
from contextlib import redirect_stdout

from iclq_agents import Run, train
from iclq_agents.runs.scorer import Scorer
from iclq_agents.studies.plan import Job


def run_job(job: Job) -> Run:
    """Never raises for a fault of the agent: that is a failed run."""
    try:
        with redirect_stdout(sys.stderr):
            run = train(job.problem, job.agent, seed=job.seed, settings=job.settings)
    except (Exception, SystemExit) as error:
        return failed_run(job, f"{type(error).__name__}: {error}")
    if run.record.status == "interrupted":
        raise KeyboardInterrupt
    return Run(run.record.model_copy(update={"task": job.task}), run.problem, run.tensors)


def failed_run(job: Job, message: str) -> Run:
    fields = {"task": job.task, "agent": job.agent, "seed": job.seed, "settings": job.settings}
    return Run(
        Scorer(job.problem, 0).record("failed", message=message, steps=0, **fields), job.problem, {}
    )


def end_with_parent(parent: int) -> None:
    """So that killing the study leaves no worker behind."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
