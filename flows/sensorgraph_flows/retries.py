"""Prefect tasks that are tried again when a service did not answer, and only then."""

from typing import Any

from prefect import task
from prefect.cache_policies import NO_CACHE

from sensorgraph.core.errors import TransientError


def is_transient(_task: Any, _run: Any, state: Any) -> bool:
    return isinstance(state.data, TransientError) or isinstance(
        state.result(raise_on_failure=False), TransientError
    )


retried = task(
    retries=2,
    retry_delay_seconds=[1, 5],
    retry_condition_fn=is_transient,
    cache_policy=NO_CACHE,
    persist_result=False,
)
