"""Leave a run on the cluster: one task drives it, and takes the claim over from the client.

If that task's worker dies, the scheduler starts the task elsewhere, and it carries on.
"""

import time
from functools import partial

from distributed import Client, fire_and_forget, worker_client

from sweeps.errors import SweepError
from sweeps.execution.compatibility import check_this_worker
from sweeps.execution.driver import POLL_SECONDS, Driver, Orders, explaining
from sweeps.execution.progress import ProgressBar
from sweeps.store.claim import Claim, latest_holder
from sweeps.store.places import place_of


def hand_over(client: Client, orders: Orders, claim: Claim) -> None:
    """Returns once a worker holds the claim."""
    while not client.nthreads():
        claim.check()
        time.sleep(POLL_SECONDS)
    url = claim.place.url
    replies = client.run(_reaches, url, claim.permit, on_error="return")
    unreachable = SweepError(
        f"--detach needs a worker that can write to {url}, and none can. Put the store on a "
        "shared file system or on S3, or run without --detach."
    )
    if not (able := [address for address, reaches in replies.items() if reaches is True]):
        raise unreachable
    # Only if need be: Dask never gives a task with preferred workers to one that joins an empty
    # cluster.
    preferred = {"workers": able, "allow_other_workers": True} if len(able) < len(replies) else {}
    drive = partial(_drive, orders, url, claim.run)
    driving = client.submit(drive, key=f"sweep-{claim.run}", **preferred)
    fire_and_forget(driving)
    while True:
        ended = driving.done()
        holder = latest_holder(claim.place)
        if holder is not None and holder.run == claim.run and holder.detached:
            return
        if ended:
            driving.result()
            claim.check()
            raise unreachable
        if holder is None or holder.run != claim.run:
            claim.check()
        time.sleep(POLL_SECONDS / 5)


def _reaches(url: str, permit: str) -> bool:
    return place_of(url).holds(permit)


def _drive(orders: Orders, url: str, run: str) -> None:
    check_this_worker(orders.versions)
    if (claim := Claim.inherited(place_of(url), run)) is None:
        return
    # This gives up the worker's thread, so that even a single one is free for the blocks.
    # Nobody is listening for an error: the claim records it for `sweeps status`.
    with worker_client() as client, claim, explaining(url):
        driver = Driver(orders, claim)
        driver.compute(client, ProgressBar(0, orders.study.realization_count, quiet=True))
        driver.finish()
