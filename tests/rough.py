"""Smaller Monte Carlo sizes, for runs whose checks do not depend on their precision."""

from contextlib import ExitStack, contextmanager
from unittest import mock

SMALLER = {
    "clinic.policy.PRICED_PATIENTS": 100,
    "fit.loo.LOO_DRAWS": 100,
    "fit.on_cohort.BASELINE_DRAWS": 50,
    "policies.replay.REPLAY_PARTICLES": 256,
    "policies.replay.RESAMPLES": 50,
    "validation.predictive.REPLICATED_COHORTS": 20,
    "validation.result.RESAMPLES": 50,
}


@contextmanager
def rough():
    with ExitStack() as stack:
        for name, value in SMALLER.items():
            stack.enter_context(mock.patch(f"icjm_utils.{name}", value))
        yield
