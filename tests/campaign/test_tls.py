"""The manual's recipe for a cluster with TLS, on loopback."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest
from typer.testing import CliRunner

from feederguard.cli import app
from feederguard.study.campaign.cluster import client as cluster_module

MANUAL = Path(__file__).parents[2] / "docs" / "campaigns.md"


def make_certificate(folder):
    if not shutil.which("openssl"):
        pytest.skip("no openssl on the PATH")
    folder.mkdir()
    manual = MANUAL.read_text(encoding="utf-8").replace("\\\n", " ")
    recipe = re.search(r"^openssl .*", manual, re.MULTILINE)[0]
    subprocess.run(shlex.split(recipe), cwd=folder, check=True, capture_output=True)
    return str(folder / "cluster.crt"), str(folder / "cluster.key")


def test_only_the_holder_of_the_key_can_use_the_cluster(tmp_path, write_campaign, monkeypatch):
    from distributed import LocalCluster, Security

    (cert, key), stranger = (make_certificate(tmp_path / name) for name in ("ours", "other"))
    files = {
        f"tls_{role}_{part}": file
        for role in ("scheduler", "worker", "client")
        for part, file in (("cert", cert), ("key", key))
    }
    cluster = LocalCluster(
        n_workers=1,
        processes=False,
        host="127.0.0.1",
        protocol="tls",
        security=Security(require_encryption=True, tls_ca_file=cert, **files),
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    )

    def campaign(*own):
        words = ["campaign", str(write_campaign(tmp_path, "")), "--out", str(tmp_path / "out")]
        words += ["--scheduler", cluster.scheduler_address]
        if own:
            words += ["--tls-ca-file", cert, "--tls-cert", own[0], "--tls-key", own[1]]
        return CliRunner().invoke(app, words)

    with cluster:
        assert cluster.scheduler_address.startswith("tls://127.0.0.1:")
        with monkeypatch.context() as patch:
            patch.setattr(cluster_module, "_CONNECT_TIMEOUT_S", 0.3)
            for refused in (campaign(), campaign(*stranger)):
                assert (refused.exit_code, "--tls-cert" in refused.output) == (2, True)
        assert "1 run ok, 0 failed" in campaign(cert, key).output


def test_which_addresses_are_warned_of():
    exposed = ["tcp://node7:8786", "192.0.2.1:8786", "tcp://[2001:db8::1]:8786"]
    safe = ["tls://node7:8786", "tcp://127.0.0.1:8786", "localhost:8786", "tcp://[::1]:8786"]
    assert list(filter(cluster_module.is_unprotected, exposed + safe)) == exposed
