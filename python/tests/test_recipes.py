"""The code of docs/use/recipes.md, each section alone."""

import re
from concurrent.futures import ThreadPoolExecutor

import pytest

import disco_kv
from faults import lose_reply, on_next_attempts, refuse
from protocol import _proto
from scratch import ROOT, running, wait_until

OPENING, *SECTIONS = (ROOT / "docs/use/recipes.md").read_text().split("\n## ")
RECIPES = {section.partition("\n")[0]: section for section in SECTIONS}


def code(title, cluster):
    blocks = re.findall(r"```python\n(.*?)```", OPENING + RECIPES[title], re.DOTALL)
    assert len(blocks) > 1
    return "\n".join(blocks).replace("127.0.0.1:7400", cluster.endpoints)


@pytest.fixture
def run(cluster):
    """Runs a recipe, and returns what it defines."""
    names = {}

    def run_one(title):
        exec(code(title, cluster), names)
        return names

    with disco_kv.connect(cluster.endpoints) as db:
        before = db.namespaces()
        yield run_one
        names["db"].close()
        for namespace in set(db.namespaces()) - set(before):
            db.drop_namespace(namespace.name)


@pytest.mark.parametrize("title", RECIPES)
def test_a_recipe_runs(run, title):
    run(title)


def test_an_idle_session_ends(run):
    recipe = run("Sessions")
    recipe["IDLE"] = 0.05
    session = recipe["log_in"]("bob")
    wait_until("the session to expire", lambda: recipe["db"].get(f"sessions/{session}") is None)
    assert recipe["visit"](session) is None


def test_workers_at_the_queue_do_each_job_once(run):
    queue, done = run("A work queue"), []
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda number: queue["push"]("many", str(number)), range(20)))
        list(pool.map(lambda _: queue["work"]("many", done.append), range(4)))
    assert sorted(map(int, done)) == list(range(20))


def test_a_job_outlives_its_killed_worker(run, cluster):
    queue, done = run("A work queue"), []
    for job in ("fatal", "other"):
        queue["push"]("risky", job)
    # The namespace exists by now, and the recipe's own jobs are done.
    definitions = code("A work queue", cluster).partition('\npush("mail"')[0]
    script = re.sub(r"create_namespace\(.*", 'with_namespace("queues")', definitions)
    script += 'work("risky", lambda job: input(job.decode() + "\\n"), ttl=1)'
    with running(script) as worker:
        assert worker.stdout.readline() == "fatal\n"

        def do(job):
            done.append(job)
            worker.kill()

        queue["work"]("risky", do)
    assert sorted(done) == [b"fatal", b"other"]


@pytest.mark.usefixtures("proxied")
def test_a_deposit_whose_outcome_is_unknown_counts_once(run, monkeypatch):
    recipe = run("An unknown outcome")
    on_next_attempts(monkeypatch, lose_reply(), refuse(_proto.REASON_FORGOTTEN))
    recipe["deposit"]("ann", 5, "p-2")
    assert recipe["bank"].get("ann/balance") == b"105"
