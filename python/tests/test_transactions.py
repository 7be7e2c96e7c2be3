"""Transactions, sent whole and as functions, and the code of docs/use/transactions.md."""

import asyncio
import contextlib
import os
import random
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import disco_kv
from disco_kv import Batch, Transaction, aio
from faults import lose_reply, on_next_attempts, refuse
from protocol import _proto
from scratch import DISCO, ENVIRONMENT, PATIENCE, ROOT, check, records


def test_a_whole_transaction_reads_before_it_writes_and_names_a_failed_condition(db):
    version = db.put("a:", "old")
    before = db.get_entry("a:")
    move = Transaction().require_absent("b:").require("a:", version).delete("a:").put("b:", "new", ttl=3600)
    assert db.commit(move.add("c:", 2).read("b:").read("a:")) == disco_kv.Committed([None, before], [2])
    assert db.get_many(["a:", "b:", "c:"]) == [None, b"new", b"2"] and db.get_entry("b:").ttl
    with pytest.raises(disco_kv.ConditionFailedError) as failed:
        db.commit(Transaction().require_absent("a:").require_absent("c:").put("a:", "again"))
    assert (failed.value.condition, failed.value.found_version) == (1, db.get_entry("c:").version)
    assert str(failed.value).endswith(f"conditions[1]: the key b'c:' has version {failed.value.found_version}")
    assert db.get("a:") is None


def test_mistakes_are_refused(db):
    full = Transaction()
    for _ in range(1000):
        full.read("k")
    with pytest.raises(disco_kv.InvalidError, match="the transaction .*1000"):
        full.delete("k")
    assert db.commit(full).reads == [None] * 1000
    with pytest.raises(disco_kv.InvalidError, match="no condition, read or write"):
        db.commit(Transaction())
    with pytest.raises(TypeError, match="not Batch"):
        db.commit(Batch().put("k", "v"))
    with pytest.raises(TypeError, match="not Transaction"):
        db.batch(full)
    with pytest.raises(disco_kv.InvalidError, match="has ended"):
        db.transact(lambda txn: txn).put("k", "late")

    async def never_awaited(txn):
        txn.put("k", "v")

    with pytest.raises(TypeError, match="disco_kv.aio"):
        db.transact(never_awaited)

    def never_iterated(txn):
        yield txn.put("k", "v")

    async def neither(txn):
        yield txn.put("k", "v")

    for function in (never_iterated, neither):
        with pytest.raises(TypeError, match="generator"):
            db.transact(function)


def test_an_exception_is_passed_on_only_from_consistent_reads(db):
    seen = []

    def failing(txn):
        first = txn.get("a:")
        if not seen:
            db.commit(Transaction().put("a:", "1").put("b:", "1"))
        txn.put("c:", "discarded")
        seen.append((first, txn.get("b:"), txn.get("c:")))
        raise LookupError(len(seen))

    with pytest.raises(LookupError, match="2"):
        db.transact(failing)
    assert seen == [(None, b"1", b"discarded"), (b"1", b"1", b"discarded")]
    assert db.get("c:") is None


def test_asyncio_runs_a_function_again_and_records_each_commit(cluster, db, name, tmp_path):
    trace, runs = tmp_path / "trace.jsonl", []

    async def main():
        async with aio.connect(cluster.endpoints, namespace=name, timeout=PATIENCE, trace=trace) as db:

            async def move(txn):
                value, _ = await asyncio.gather(txn.get("a:"), txn.get("b:"))
                runs.append(value)
                if len(runs) < 3:
                    await db.put("a:", str(len(runs)))
                if value is None:
                    raise LookupError
                await txn.put("b:", value)
                txn.delete("a:")
                return value

            assert await db.transact(move) == b"2"
            view = await db.commit(Transaction().read("a:").read("b:"))
            assert (view.reads[0], view.reads[1].value) == (None, b"2")
            with pytest.raises(LookupError):
                await db.transact(move)
            with pytest.raises(TypeError, match="generator"):
                await db.transact(lambda txn: (yield))
            with pytest.raises(disco_kv.ConditionFailedError, match="the key b'a:' is absent"):
                await db.commit(Transaction().require_version("a:", 1))

    asyncio.run(main())
    assert runs == [None, b"1", b"2", None]
    statuses = [record.get("status", "ok") for record in records(trace) if record["op"] == "txn"]
    assert statuses == ["condition_failed"] * 2 + ["ok"] * 3 + ["condition_failed"]
    assert check(trace)["linearizable"]


@pytest.mark.usefixtures("proxied")
def test_a_function_keeps_its_age_and_commits_once_whatever_is_lost(db, monkeypatch):
    ages, runs = [], []

    def note_age(address, calls, send):
        ages.append(calls.calls[0].transaction.begun_us)
        return send()

    def increment(txn, faults):
        runs.append(txn.get("a:"))
        txn.put("a:", str(int(runs[-1] or 0) + 1))
        txn.put("b:", "")
        if len(runs) == 1:
            db.put("a:", "10")
        on_next_attempts(monkeypatch, *faults)

    db.transact(lambda txn: increment(txn, [note_age]))
    assert ages == [ages[0]] * 2 and ages[0] > 0
    db.transact(lambda txn: increment(txn, [lose_reply()]))
    with pytest.raises(disco_kv.UnknownOutcomeError):
        db.transact(lambda txn: increment(txn, [lose_reply(), refuse(_proto.REASON_FORGOTTEN)]))
    assert runs == [None, b"10", b"11", b"12"] and db.get("a:") == b"13"


def type_commands(block, cluster):
    settings = {"PATH": f"{Path(DISCO).parent}:{os.environ['PATH']}", "DISCO_ENDPOINTS": cluster.endpoints}
    for command, expected in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", block, re.MULTILINE):
        ran = subprocess.run(command, shell=True, env={**ENVIRONMENT, **settings}, capture_output=True, text=True)
        assert re.fullmatch(re.escape(expected).replace("…", ".+"), ran.stdout + ran.stderr), ran


def test_the_manual_runs_and_its_recipes_hold_under_contention(cluster):
    page, names = (ROOT / "docs/use/transactions.md").read_text(), {}
    for language, block in re.findall(r"```(python|console)\n(.*?)```", page, re.DOTALL):
        if language == "python":
            exec(block.replace("127.0.0.1:7400", cluster.addresses[0]), names)
        else:
            type_commands(block, cluster)
    seed = int(os.environ.get("SEED", random.getrandbits(32)))
    print(f"SEED={seed}")
    users = ["ann", "bob", "eve"]

    def act(number):
        rng = random.Random(seed + number)
        with contextlib.suppress(names["Overdrawn"]):
            names["transfer"](rng.choice(users), rng.choice(users), rng.randrange(60), f"race-{number}")
        balances = names["balances"](*users)
        assert sum(balances) == 100 and min(balances) >= 0
        with contextlib.suppress(names["Taken"]):
            names["set_email"](f"user-{number % 8}", f"{rng.randrange(6)}@example.org")

    with names["db"] as db, ThreadPoolExecutor(4) as pool:
        list(pool.map(act, range(40)))
        by_email = {(entry.key.partition(b"/")[2], entry.value) for entry in db.getrange("by-email/")}
        assert by_email == {(entry.value, entry.key.partition(b"/")[2]) for entry in db.getrange("email-of/")}
        with pytest.raises(names["Taken"]):
            names["set_email"]("eve", "ann@example.org")
        with pytest.raises(names["Overdrawn"]):
            names["transfer"]("ann", "bob", 101, "too much")
        with pytest.raises(ValueError, match="negative"):
            names["transfer"]("ann", "bob", -101, "backwards")
