import subprocess

import pytest

from scratch import ROOT


def make_secrets(*arguments):
    return subprocess.run([ROOT / "deploy/make-secrets", *arguments], capture_output=True, text=True)


def contents(directory):
    return {str(path.relative_to(directory)): path.read_bytes() for path in directory.rglob("*") if path.is_file()}


def test_a_second_run_renews_certificates_and_keeps_every_secret(tmp_path):
    secrets = tmp_path / "my secrets"
    assert make_secrets(secrets, "10.0.0.1,db.example.org").returncode == 0
    before = contents(secrets)
    assert make_secrets(secrets, "10.0.0.1,db.example.org", "db2").returncode == 0
    after = contents(secrets)
    assert [name for name in before if before[name] != after[name]] == ["10.0.0.1/server.pem"]
    assert after["db2/cluster.key"] == before["10.0.0.1/cluster.key"]
    assert all(path.stat().st_mode & 0o077 == 0 for path in [secrets, *secrets.rglob("*")])

    def is_valid_for(*name):
        verify = ["openssl", "verify", "-x509_strict", "-purpose", "sslserver", "-CAfile", "ca.pem", *name]
        return subprocess.run([*verify, "10.0.0.1/server.pem"], cwd=secrets, capture_output=True).returncode == 0

    assert is_valid_for("-verify_ip", "10.0.0.1") and is_valid_for("-verify_hostname", "db.example.org")
    assert not is_valid_for("-verify_hostname", "db2")


def test_only_a_client_gets_a_certificate_for_clients(tmp_path):
    assert make_secrets(tmp_path, "db1", "client:system:kube-apiserver").returncode == 0

    def is_valid(purpose, certificate):
        verify = ["openssl", "verify", "-x509_strict", "-purpose", purpose, "-CAfile", "ca.pem", certificate]
        return subprocess.run(verify, cwd=tmp_path, capture_output=True).returncode == 0

    client = "clients/system:kube-apiserver.pem"
    assert is_valid("sslclient", client)
    assert not is_valid("sslserver", client) and not is_valid("sslclient", "db1/server.pem")
    for name in ("", "../up", "a/O=b", "x" * 65):
        assert "is not a client's name" in make_secrets(tmp_path, f"client:{name}").stderr


def test_an_authority_without_its_key_is_not_replaced(tmp_path):
    make_secrets(tmp_path, "db1")
    (tmp_path / "ca.key").unlink()
    before = contents(tmp_path)
    assert "not its key" in make_secrets(tmp_path, "db2").stderr
    assert contents(tmp_path) == before


@pytest.mark.parametrize("host", ["", "../up", "a b", "a,,b", "-x", "db:7400", "a\nb"])
def test_a_bad_host_is_refused_before_anything_is_made(tmp_path, host):
    refused = make_secrets(tmp_path / "secrets", "good", host)
    assert (refused.returncode, "is not a host name" in refused.stderr) == (2, True)
    assert not list(tmp_path.iterdir())
