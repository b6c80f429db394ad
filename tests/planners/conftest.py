from contextlib import nullcontext

import pytest


@pytest.fixture
def in_process(monkeypatch):
    """Run a sweep's cells here, where a test is not about workers: each takes seconds to start."""

    def workers(problem, count):
        return nullcontext(lambda task, jobs: enumerate(task(problem, job) for job in jobs))

    monkeypatch.setattr("planners.sweeps.runner.local_workers", workers)
