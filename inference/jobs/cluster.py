"""The connection to a Dask cluster, which needs the extra `dask`."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from importlib.metadata import version
from typing import Any

from envbayes.data.core.errors import InputError, listing, log, needs_extra

CONNECT_SECONDS = 10


@contextmanager
def cluster_executor(cluster: Any) -> Iterator[Executor]:
    """An executor on a scheduler's address or on a user's client, which stays open."""
    with ExitStack() as stack:
        client = stack.enter_context(_connect(cluster)) if isinstance(cluster, str) else cluster
        if client.status != "running":
            raise InputError(f"sampler.executor: the Dask client is {client.status}. Open another.")
        _check_workers(client)
        executor = client.get_executor(pure=False)
        stack.callback(executor.shutdown, wait=False)  # cancels the jobs that are left
        yield executor


def _connect(address: str) -> Any:
    with needs_extra("dask", "sampler.executor: a cluster"):
        from distributed import Client
    try:
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, TypeError, ValueError) as error:
        raise InputError(
            f"sampler.executor: no Dask scheduler answered at {address} ({error}). Start one "
            "with `dask scheduler`, or correct the address."
        ) from None


def _check_workers(client: Any) -> None:
    def installed() -> str:
        # Nested, so that it travels whole to a worker that lacks this package.
        from importlib.metadata import distributions

        return next((one.version for one in distributions(name="envbayes")), "none")

    answers, here = client.run(installed, on_error="ignore"), version("envbayes")
    if not answers:
        log.warning("The cluster has no workers yet, so the jobs will wait for one.")
    if wrong := [f"{worker} ({found})" for worker, found in answers.items() if found != here]:
        raise InputError(
            f"sampler.executor: these workers lack envbayes {here}: {listing(wrong)}. Install it "
            "on them."
        )
