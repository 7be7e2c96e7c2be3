"""TLS, tokens and client certificates, with the secrets of deploy/make-secrets."""

import asyncio
import subprocess

import pytest

import disco_kv
import disco_kv.aio
from scratch import PATIENCE, ROOT, check, wait_until

READER = "reads-only-the-default-namespace"


def make_secrets(directory, holder="127.0.0.1"):
    subprocess.run([ROOT / "deploy/make-secrets", directory, holder], check=True, capture_output=True)
    return directory


@pytest.fixture
def secrets(tmp_path):
    made = make_secrets(tmp_path / "secrets")
    with (made / "tokens").open("a") as tokens:
        tokens.write(f"{READER} read:default\ncert system:shop write:default\n")
    return made


@pytest.fixture
def start_secured(start, secrets):
    serve = ["--tls-cert", secrets / "127.0.0.1/server.pem", "--tls-key", secrets / "127.0.0.1/server.key"]
    serve += ["--tls-ca", secrets / "ca.pem", "--access-file", secrets / "tokens"]
    serve += ["--cluster-key-file", secrets / "cluster.key", "--tls-client-ca", secrets / "ca.pem"]
    client = ["--tls-ca", secrets / "ca.pem", "--token-file", secrets / "admin.token"]
    return lambda servers: start(servers, serve_options=serve, client_options=client)


def test_every_call_works_through_a_failover(start_secured, secrets, tmp_path):
    cluster, trace, keys = start_secured(2), tmp_path / "trace.jsonl", [f"{number:02}".encode() for number in range(30)]
    credentials = {"tls_ca": secrets / "ca.pem", "token_file": secrets / "admin.token"}
    with disco_kv.connect(cluster.addresses[0], timeout=PATIENCE, trace=trace, **credentials) as client:
        db = client.create_namespace("secured")
        for key in keys:
            db.put(key, "before")
        cluster.kill(cluster.addresses[0])
        for key in keys:
            db.put(key, db.get(key) + b" and after")
        assert [(entry.key, entry.value) for entry in db.getrange()] == [(key, b"before and after") for key in keys]
        client.drop_namespace("secured")
    assert check(trace)["linearizable"] is True


def test_a_missing_wrong_weak_or_revoked_token_is_refused(start_secured, secrets):
    cluster, ca = start_secured(1), secrets / "ca.pem"
    for token in (None, "not-a-token-of-this-cluster"):
        with pytest.raises(disco_kv.UnauthenticatedError):
            disco_kv.connect(cluster.endpoints, tls_ca=ca, token=token)
    with disco_kv.connect(cluster.endpoints, tls_ca=ca, token=READER) as db:
        for call in (lambda: db.put("k", "v"), lambda: db.delete("k"), lambda: db.create_namespace("n")):
            with pytest.raises(disco_kv.ForbiddenError):
                call()
        assert (db.get("k"), list(db.getrange())) == (None, [])

        def is_refused():
            try:
                db.get("k")
            except disco_kv.UnauthenticatedError:
                return True

        (secrets / "tokens").write_bytes((secrets / "127.0.0.1/tokens").read_bytes())
        wait_until("the token to be revoked", is_refused)
        with pytest.raises(disco_kv.UnauthenticatedError):
            db.namespaces()


def test_a_client_is_known_by_its_certificate(start_secured, secrets, monkeypatch):
    address, ca = start_secured(1).endpoints, secrets / "ca.pem"
    make_secrets(secrets, "client:system:shop")
    make_secrets(secrets, "client:stranger")

    def files(certificate, key=None):
        return {"client_cert": secrets / f"{certificate}.pem", "client_key": secrets / f"{key or certificate}.key"}

    shop = files("clients/system:shop")
    with disco_kv.connect(address, tls_ca=ca, **shop) as db:
        db.put("k", "v")
        with pytest.raises(disco_kv.ForbiddenError, match="the certificate lacks"):
            db.create_namespace("n")

    async def get_with_the_default_authorities():
        async with disco_kv.aio.connect(address, **shop) as db:
            return await db.get("k")

    monkeypatch.setenv("GRPC_DEFAULT_SSL_ROOTS_FILE_PATH", str(ca))
    assert asyncio.run(get_with_the_default_authorities()) == b"v"
    for error, cause, mistake in [
        (disco_kv.UnauthenticatedError, "no cert line", files("clients/stranger")),
        (disco_kv.UnauthenticatedError, "not for clients", files("127.0.0.1/server")),
        (disco_kv.UnauthenticatedError, "CA:TRUE", files("ca")),
        (disco_kv.InvalidError, "not the key of", files("clients/system:shop", "clients/stranger")),
        (disco_kv.InvalidError, "go together", {"client_cert": shop["client_cert"]}),
    ]:
        with pytest.raises(error, match=cause):
            disco_kv.connect(address, tls_ca=ca, **mistake)


def test_a_server_is_trusted_only_with_a_certificate_for_its_name(start_secured, cluster, secrets, tmp_path):
    address, stranger = start_secured(1).endpoints, make_secrets(tmp_path / "stranger")
    for endpoint, trust in [
        (address, {"tls_ca": stranger / "ca.pem"}),
        (address, {"tls": True}),
        (cluster.endpoints, {"tls_ca": secrets / "ca.pem"}),
        (address.replace("127.0.0.1", "localhost"), {"tls_ca": secrets / "ca.pem"}),
    ]:
        with pytest.raises(disco_kv.InvalidError, match="TLS handshake failed"):
            disco_kv.connect(endpoint, token=READER, **trust)
    with pytest.raises(disco_kv.UnauthenticatedError, match="TLS"):
        disco_kv.connect(address)


def test_files_are_read_as_people_save_them(start_secured, secrets, tmp_path):
    address, ca, token = start_secured(1).endpoints, tmp_path / "ca.pem", tmp_path / "token"
    for encoding in ("utf-8-sig", "utf-16"):
        ca.write_bytes(("\n" + (secrets / "ca.pem").read_text()).replace("\n", " \r\n").encode(encoding))
        token.write_bytes(f"# For reports\r\n\r\n {READER} \r\n".encode(encoding))
        with disco_kv.connect(address, tls_ca=ca, token_file=token) as db:
            assert db.get("k") is None
    for cause, mistake in [
        ("one word", {"token_file": secrets / "tokens"}),
        ("is empty", {"token_file": "/dev/null"}),
        ("no certificate", {"tls_ca": token}),
    ]:
        with pytest.raises(disco_kv.InvalidError, match=cause) as refused:
            disco_kv.connect(address, **mistake)
        assert READER not in str(refused.value)


def test_a_short_token_is_the_servers_to_judge(start_secured, cluster, secrets, monkeypatch):
    disco_kv.connect(cluster.endpoints, token="unneeded").close()
    monkeypatch.setenv("GRPC_DEFAULT_SSL_ROOTS_FILE_PATH", str(secrets / "ca.pem"))
    with pytest.raises(disco_kv.UnauthenticatedError):
        disco_kv.connect(start_secured(1).endpoints, tls=True, token="wrong")


def test_a_system_with_no_authorities_still_has_the_usual_ones(start_secured, tmp_path, monkeypatch):
    endpoints = start_secured(1).endpoints
    (tmp_path / "none").mkdir()
    monkeypatch.delenv("SSL_CERT_FILE", raising=False)
    monkeypatch.delenv("GRPC_DEFAULT_SSL_ROOTS_FILE_PATH", raising=False)
    monkeypatch.setenv("SSL_CERT_DIR", str(tmp_path / "none"))
    with pytest.raises(disco_kv.InvalidError, match="not signed by a trusted authority"):
        disco_kv.connect(endpoints, tls=True)
