"""The connection to a Dask cluster, which needs the extra `dask`."""

import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, wait
from contextlib import ExitStack, contextmanager, suppress
from importlib.metadata import version
from typing import TYPE_CHECKING, Any
from uuid import uuid4

from envbayes.data.core.errors import InputError, listing, log, needs_extra
from envbayes.inference.jobs.progress import REFRESH_SECONDS, reporting_to

if TYPE_CHECKING:
    from distributed import Client

CONNECT_SECONDS = 10
REPORT_SECONDS = 0.5  # between a job's messages to the scheduler
LOST = (
    "sampler.executor: the Dask scheduler was lost, or cancelled the jobs, before they finished. "
    "Check that it is running, and run this again."
)


def run_on_cluster(
    cluster: "str | Client",
    jobs: Iterable[Callable[[], Any]],
    record: Callable[[int, int], None],
    refresh: Callable[[], None],
) -> Generator[tuple[int, Any]]:
    """Run jobs on a Dask cluster, whose scheduler gives a lost worker's jobs to the others.

    Parameters
    ----------
    cluster
        A scheduler's address, or a client, which stays open.
    jobs
        Functions of no arguments.
    record
        Called with a job's number and the iterations that it reports, on the client's thread.
    refresh
        Called several times a second while jobs run.

    Yields
    ------
    tuple
        Each job's number with its result or its exception, as soon as it ends.

    Raises
    ------
    InputError
        If the cluster cannot be used, or its scheduler is lost.
    """
    topic = f"envbayes-{uuid4().hex}"
    with _client_of(cluster) as client:
        executor = client.get_executor(pure=False)
        try:
            with _explaining_loss(client):
                client.subscribe_topic(topic, lambda event: record(*event[1]))
                running = {executor.submit(_run, job, topic, n): n for n, job in enumerate(jobs)}
            while running:
                ended = wait(running, REFRESH_SECONDS, FIRST_COMPLETED).done
                refresh()
                if client.status != "running" or any(future.cancelled() for future in ended):
                    raise InputError(LOST)
                for future in ended:
                    yield running.pop(future), future.exception() or future.result()
        finally:
            if client.status == "running":
                with suppress(OSError, CancelledError):
                    client.unsubscribe_topic(topic)
                    executor.shutdown(wait=False)  # cancels the jobs that are left


def _run(job: Callable[[], Any], topic: str, number: int) -> Any:
    """Run a job on a worker, and publish its progress."""
    from distributed import get_worker

    worker, reported = get_worker(), time.monotonic()
    key = worker.get_current_task()

    def publish(done: int) -> None:
        nonlocal reported
        if time.monotonic() - reported < REPORT_SECONDS:
            return
        reported = time.monotonic()
        # Dask cannot stop a running task, so an abandoned chain stops itself.
        task = worker.state.tasks.get(key)
        if task is None or task.state == "cancelled":
            raise CancelledError
        worker.log_event(topic, (number, int(done)))

    with reporting_to(publish):
        return job()


@contextmanager
def _client_of(cluster: "str | Client") -> Iterator["Client"]:
    with ExitStack() as stack:
        client = stack.enter_context(_connect(cluster)) if isinstance(cluster, str) else cluster
        if client.status != "running":
            raise InputError(f"sampler.executor: the Dask client is {client.status}. Open another.")
        with _explaining_loss(client):
            _check_workers(client)
        yield client


@contextmanager
def _explaining_loss(client: "Client") -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if isinstance(error, OSError | CancelledError) or client.status != "running":
            raise InputError(LOST) from None
        raise


def _connect(address: str) -> "Client":
    with needs_extra("dask", "sampler.executor: a cluster"):
        from distributed import Client
    try:
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, TypeError, ValueError) as error:
        raise InputError(
            f"sampler.executor: no Dask scheduler answered at {address} ({error}). Start one "
            "with `dask scheduler`, or correct the address."
        ) from None


def _check_workers(client: "Client") -> None:
    def installed() -> str:
        # Nested, so that it travels whole to a worker that lacks this package.
        from importlib.metadata import distributions

        return next((found.version for found in distributions(name="envbayes")), "none")

    answers, here = client.run(installed, on_error="ignore"), version("envbayes")
    if not answers:
        log.warning("The cluster has no workers yet, so the jobs will wait for one.")
    if wrong := [f"{worker} ({found})" for worker, found in answers.items() if found != here]:
        raise InputError(
            f"sampler.executor: these workers lack envbayes {here}: {listing(wrong)}. Install it "
            "on them."
        )
