"""etcd's own load: a minute of puts, at its smallest size."""

import re

from outages import LONG_PATIENCE


def test_check_perf_meets_no_error(etcdctl, capsys):
    before = etcdctl.put("/before", "the load")
    ran = etcdctl.run("check", "perf", "--prefix=/perf/", timeout=LONG_PATIENCE)
    verdicts = re.findall(r"(?m)(?:PASS|FAIL): .*|^(?:Slowest request|Stddev).*", ran.stdout)
    # These judge the machine as much as the store, so they are shown and not asserted.
    with capsys.disabled():
        print("", *verdicts, sep="\n")
    assert len(verdicts) == 3 and "too many errors" not in ran.stdout, ran.stdout[-2000:] + ran.stderr
    left = etcdctl.json("get", "/perf/", "--prefix")
    assert "kvs" not in left and left["header"]["revision"] > before + 1
