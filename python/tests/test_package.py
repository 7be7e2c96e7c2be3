"""The package as it is installed."""

import inspect
import subprocess
import sys

import disco_kv
from scratch import ROOT


def test_the_asyncio_client_has_every_call_with_the_same_arguments():
    def calls(client):
        public = {name: call for name, call in vars(client).items() if not name.startswith("_")}
        return {name: inspect.signature(call).parameters for name, call in public.items()}

    assert calls(disco_kv.aio.Client) == calls(disco_kv.Client)
    assert inspect.signature(disco_kv.aio.connect).parameters == inspect.signature(disco_kv.connect).parameters


def test_it_does_not_clash_with_a_users_own_copy_of_the_protocol(tmp_path):
    newer = (ROOT / "proto/disco/v1/kv.proto").read_text() + "message Newer {}\n"
    (tmp_path / "disco/v1").mkdir(parents=True)
    (tmp_path / "disco/v1/kv.proto").write_text(newer)
    protoc = [sys.executable, "-m", "grpc_tools.protoc", "-I.", "--python_out=.", "disco/v1/kv.proto"]
    subprocess.run(protoc, cwd=tmp_path, check=True)
    for modules in ("disco_kv, disco.v1.kv_pb2", "disco.v1.kv_pb2, disco_kv"):
        subprocess.run([sys.executable, "-Werror", "-c", f"import {modules}"], cwd=tmp_path, check=True)
