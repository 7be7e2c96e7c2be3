"""The package as it is installed."""

import subprocess
import sys

import generate
from scratch import ROOT


def test_the_generated_code_matches_the_protocol():
    for path, text in generate.generate().items():
        assert path.read_text() == text, "kv.proto has changed: run target/python/bin/python python/generate.py"


def test_it_does_not_clash_with_a_users_own_copy_of_the_protocol(tmp_path):
    newer = (ROOT / "proto/disco/v1/kv.proto").read_text() + "message Newer {}\n"
    (tmp_path / "disco/v1").mkdir(parents=True)
    (tmp_path / "disco/v1/kv.proto").write_text(newer)
    protoc = [sys.executable, "-m", "grpc_tools.protoc", "-I.", "--python_out=.", "disco/v1/kv.proto"]
    subprocess.run(protoc, cwd=tmp_path, check=True)
    for modules in ("disco_kv, disco.v1.kv_pb2", "disco.v1.kv_pb2, disco_kv"):
        subprocess.run([sys.executable, "-Werror", "-c", f"import {modules}"], cwd=tmp_path, check=True)
