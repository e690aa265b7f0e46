import json
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import sweeps
from sweeps import SweepError
from sweeps.store import claim
from sweeps.store.claim import RUNS, Claim, latest_holder
from sweeps.store.places import Revoked, place_of


@pytest.fixture(params=["folder", pytest.param("bucket", marks=pytest.mark.slow)])
def place(request, tmp_path):
    parent = tmp_path if request.param == "folder" else request.getfixturevalue("bucket")
    return place_of(f"{parent}/s")


def claimed_elsewhere(place, **fields):
    record = {"number": 1, "run": "ab", "host": "far", "process_table": "far"} | fields
    place.write(f"{RUNS}/claim-1.json", json.dumps(record).encode())


def test_only_one_of_many_gets_the_claim(place):
    def enter(contender):
        try:
            return contender.__enter__()
        except SweepError:
            return None

    contenders = [Claim.of_new_run(place, print) for _ in range(8)]
    with ThreadPoolExecutor(8) as pool:
        (winner,) = filter(None, pool.map(enter, contenders))
    with pytest.raises(SweepError, match="in use by a run on"):
        Claim.of_new_run(place, print)
    winner.__exit__(None, None, None)
    with Claim.of_new_run(place, print):
        assert latest_holder(place).number == 2


def test_a_superseded_run_cannot_write_or_delete(place):
    with Claim.of_new_run(place, print) as old, Claim.inherited(place, old.run) as new:
        place.write("a/chunk", b"new", new.permit)
        with pytest.raises(Revoked):
            place.write("a/chunk", b"old", old.permit)
        with pytest.raises(Revoked):
            place.delete("a/chunk", old.permit)
        assert place.read("a/chunk") == b"new"
        place.delete("a/chunk", new.permit)
        assert place.read("a/chunk") is None


def test_a_writer_held_up_in_mid_write_cannot_overwrite(place, monkeypatch):
    from sweeps.store import places

    # The last step before the write takes effect: saving a draft, or checking the permit.
    owner, step = (places, "_save") if "://" not in place.url else (type(place), "holds")
    original = getattr(owner, step)
    monkeypatch.setattr(claim, "BEAT_SECONDS", 1000)

    def overtaken(*args):
        result = original(*args)
        monkeypatch.setattr(owner, step, original)
        with Claim.inherited(place, old.run) as new:
            place.write("chunk", b"new", new.permit)
        return result

    with Claim.of_new_run(place, print) as old:
        monkeypatch.setattr(owner, step, overtaken)
        with pytest.raises(Revoked):
            place.write("chunk", b"old", old.permit)
    assert place.read("chunk") == b"new"


def test_a_silent_claim_from_another_host_lapses(tmp_path, monkeypatch):
    monkeypatch.setattr(claim, "BEAT_SECONDS", 0.02)
    monkeypatch.setattr(claim, "LEASE_SECONDS", 0.3)
    place = place_of(tmp_path)
    claimed_elsewhere(place, beat=time.time() + 10**6)
    with Claim.of_new_run(place, print):
        assert latest_holder(place).number == 2


def test_a_live_claim_from_a_host_with_a_slow_clock_holds(tmp_path, monkeypatch):
    place = place_of(tmp_path)
    claimed_elsewhere(place, beat=1)
    monkeypatch.setattr(claim.time, "sleep", lambda _: claimed_elsewhere(place, beat=2))
    with pytest.raises(SweepError, match="in use by a run on far"):
        Claim.of_new_run(place, print)


def test_a_reused_process_number_is_no_live_run(tmp_path):
    with Claim.of_new_run(place := place_of(tmp_path), print):
        holder = latest_holder(place)
        assert not holder.is_over()
        assert holder.model_copy(update={"process_start": holder.process_start - 1}).is_over()


def test_cancelling_an_unresponsive_run_revokes_its_permit(run, monkeypatch):
    monkeypatch.setattr(claim, "LEASE_SECONDS", 0.1)
    place = place_of(run("s").store)
    assert not sweeps.cancel(place.url)
    claimed_elsewhere(place)
    place.grant(permit := f"{RUNS}/permit-1-ab")
    assert sweeps.cancel(place.url)
    assert not place.holds(permit)
    assert Claim.inherited(place, "ab") is None
    assert sweeps.status(place.url).run == "The last run was cancelled."
