"""The code of docs/use/recipes.md, each section alone."""

import re
from concurrent.futures import ThreadPoolExecutor

import pytest

import disco_kv
from faults import lose_reply, on_next_attempts, refuse
from protocol import _proto
from scratch import ROOT

OPENING, *SECTIONS = (ROOT / "docs/use/recipes.md").read_text().split("\n## ")
RECIPES = {section.partition("\n")[0]: section for section in SECTIONS}


@pytest.fixture
def run(cluster):
    """Runs a recipe, and returns what it defines."""
    names = {}

    def run_one(title):
        blocks = re.findall(r"```python\n(.*?)```", OPENING + RECIPES[title], re.DOTALL)
        assert len(blocks) > 1
        exec("\n".join(blocks).replace("127.0.0.1:7400", cluster.endpoints), names)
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


def test_workers_at_the_queue_get_each_job_once(run):
    queue = run("A queue")

    def work(worker):
        done = []
        while (job := queue["take"]("many", worker)) is not None:
            done.append(int(job))
            queue["finish"]("many", worker)
        return done

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda number: queue["push"]("many", str(number)), range(20)))
        assert sorted(sum(pool.map(work, "abcd"), [])) == list(range(20))


@pytest.mark.usefixtures("proxied")
def test_a_deposit_whose_outcome_is_unknown_counts_once(run, monkeypatch):
    recipe = run("An unknown outcome")
    on_next_attempts(monkeypatch, lose_reply(), refuse(_proto.REASON_FORGOTTEN))
    recipe["deposit"]("ann", 5, "p-2")
    assert recipe["bank"].get("ann/balance") == b"105"
