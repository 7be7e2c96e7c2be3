"""The JSON gateway, as curl sees it."""

import base64
import json
import subprocess

import pytest

from scratch import PATIENCE, spawn, wait_until

CURL = ["curl", "--disable", "--silent", "--show-error", "--noproxy", "*", "--max-time", str(PATIENCE)]


def encoded(text):
    return base64.b64encode(text.encode()).decode()


@pytest.fixture
def curl(endpoints):
    """Gets a path, or posts a body to it. Returns the status, and the answer, parsed if it says that it is JSON."""

    def call(path, body=None, options=()):
        command = [*CURL, *options, "--write-out", r"\n%{content_type}\n%{http_code}", endpoints.urls[0] + path]
        if body is not None:
            # This is sent as a form, as in etcd's own examples.
            command += ["--data-binary", body if isinstance(body, str) else json.dumps(body)]
        answer, kind, status = subprocess.check_output(command, text=True).rsplit("\n", 2)
        return int(status), json.loads(answer) if kind == "application/json" else answer

    return call


def test_the_version_is_one_that_kubernetes_trusts_with_progress_requests(curl):
    status, versions = curl("/version")
    major, minor, patch = map(int, versions["etcdserver"].split("."))
    assert (status, versions["etcdcluster"]) == (200, f"{major}.{minor}.0")
    assert curl("/v3/maintenance/status", {})[1]["version"] == versions["etcdserver"]
    assert (major, minor, patch) >= (3, 5, 13)


def test_health_is_a_string(curl):
    status, health = curl("/health")
    assert (status, (json.loads(health) if isinstance(health, str) else health)["health"]) == (200, "true")


def test_numbers_are_strings_and_defaults_are_left_out(curl, prefix):
    key, value = encoded(prefix), encoded("value")
    status, put = curl("/v3/kv/put", {"key": key, "value": value})
    assert (status, put.keys()) == (200, {"header"})
    header, revision = put["header"], put["header"]["revision"]
    assert header.keys() == {"cluster_id", "member_id", "revision", "raft_term"}
    assert all(number.isdigit() for number in header.values())

    kv = {"key": key, "create_revision": revision, "mod_revision": revision, "version": "1", "value": value}
    assert curl("/v3/kv/range", {"key": key}) == (200, {"header": header, "kvs": [kv], "count": "1"})
    assert curl("/v3/kv/range", {"key": encoded(prefix + "absent")}) == (200, {"header": header})


@pytest.mark.parametrize(
    "options",
    [
        {"limit": 1, "sort_order": 2, "keys_only": True},
        {"limit": "1", "sortOrder": "DESCEND", "keysOnly": True},
        {"limit": 1, "sort_order": "DESCEND", "keys_only": True, "revision": None, "of_a_later_version": 1},
    ],
    ids=["numbers", "strings and camel case", "null and unknown fields"],
)
def test_a_request_may_be_spelled_in_any_way_that_protobuf_allows(curl, prefix, options):
    for name in "ab":
        curl("/v3/kv/put", {"key": encoded(prefix + name), "value": encoded(name)})
    _, page = curl("/v3/kv/range", {"key": encoded(prefix), "range_end": encoded(prefix + "z"), **options})
    assert [(kv["key"], "value" in kv) for kv in page["kvs"]] == [(encoded(prefix + "b"), False)]
    assert (page["count"], page["more"]) == ("2", True)


@pytest.mark.parametrize(
    "path, body, status, code, text",
    [
        ("kv/put", {}, 400, 3, "key is not provided"),
        ("kv/put", {"key": "YQ==", "lease": "404"}, 404, 5, "requested lease not found"),
        ("kv/range", {"key": "YQ==", "revision": 2**50}, 400, 11, "mvcc: required revision is a future revision"),
        (
            "kv/txn",
            {"success": [{"request_range": {"key": "YQ=="}}] * 129},
            400,
            3,
            "too many operations in txn request",
        ),
    ],
)
def test_an_error_has_etcds_status_code_and_text(curl, path, body, status, code, text):
    text = f"etcdserver: {text}"
    assert curl(f"/v3/{path}", body) == (status, {"error": text, "message": text, "code": code})


@pytest.mark.parametrize("body", ["{", "key=a", "[]", '{"key": "not base64!"}', '{"key": "YQ==", "limit": "many"}'])
def test_bad_json_is_an_invalid_argument(curl, body):
    status, error = curl("/v3/kv/range", body)
    assert (status, error["code"]) == (400, 3)
    assert error["error"] == error["message"] != ""


def test_a_body_of_too_many_values_is_refused(curl, tmp_path):
    (tmp_path / "body").write_text(json.dumps({"success": [{}] * 60_000}))
    status, error = curl("/v3/kv/txn", f"@{tmp_path / 'body'}")
    assert (status, error["message"]) == (400, "disco: the JSON has over 100000 values")


def test_basic_authentication_is_refused_and_writes_to_no_namespace(curl, prefix):
    status, error = curl("/v3/kv/put", {"key": encoded(prefix)}, ["--user", "staging:x"])
    assert status == 400 and "/v3/auth/authenticate" in error["message"]
    assert "kvs" not in curl("/v3/kv/range", {"key": encoded(prefix)})[1]


def test_an_unknown_path_or_method_is_refused(curl):
    assert [curl("/v3/kv/nothing", {})[0], curl("/nothing")[0], curl("/v3/kv/range")[0]] == [404, 404, 405]


def test_a_watch_is_a_line_for_each_message(curl, endpoints, prefix, tmp_path):
    key, log = encoded(prefix), tmp_path / "watch"
    request = json.dumps({"create_request": {"key": key}})

    def message(number):
        wait_until(f"message {number}", lambda: log.read_text().count("\n") > number)
        return json.loads(log.read_text().split("\n")[number])["result"]

    watch = spawn([*CURL, "--no-buffer", "--data-binary", request, endpoints.urls[-1] + "/v3/watch"], log)
    try:
        assert message(0)["created"] is True
        revision = curl("/v3/kv/put", {"key": key})[1]["header"]["revision"]
        kv = {"key": key, "create_revision": revision, "mod_revision": revision, "version": "1"}
        assert message(1)["events"] == [{"kv": kv}]
        revision = curl("/v3/kv/deleterange", {"key": key})[1]["header"]["revision"]
        assert message(2)["events"] == [{"type": "DELETE", "kv": {"key": key, "mod_revision": revision}}]
    finally:
        watch.kill()
        watch.wait()


def test_a_lock_and_an_election_need_no_client_library(curl, prefix):
    lease, name = curl("/v3/lease/grant", {"TTL": 600})[1]["ID"], encoded(prefix + "name")
    key = curl("/v3/lock/lock", {"name": name, "lease": lease})[1]["key"]
    assert curl("/v3/kv/range", {"key": key})[1]["kvs"][0]["lease"] == lease
    assert curl("/v3/lock/unlock", {"key": key})[0] == 200
    assert "kvs" not in curl("/v3/kv/range", {"key": key})[1]

    leader = curl("/v3/election/campaign", {"name": name, "lease": lease, "value": encoded("first")})[1]["leader"]
    assert curl("/v3/election/proclaim", {"leader": leader, "value": encoded("second")})[0] == 200
    assert curl("/v3/election/leader", {"name": name})[1]["kv"]["value"] == encoded("second")
    assert curl("/v3/election/resign", {"leader": leader})[0] == 200
    assert curl("/v3/election/leader", {"name": name})[1]["message"] == "election: no leader"
