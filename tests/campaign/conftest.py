import pytest
import tomli_w

import feederguard
from feederguard.scenario.file import set_keys
from feederguard.study.campaign.execution import store_campaign
from feederguard.study.campaign.plan.runs import Plan

BASE = {
    "grid": {"source": "line:5"},
    "time": {"step_s": 60, "duration_s": 240},
    "attacks": [{"kind": "bias", "place": "random", "count": 1, "value": 0.05}],
    "estimation": {"methods": ["raw", "wls"], "max_attacked": 1},
}


@pytest.fixture(scope="session")
def write_campaign():
    """Write a campaign file, and its base scenario with some dotted keys changed."""

    def write(folder, text, base=None):
        folder.mkdir(exist_ok=True)
        (folder / "base.toml").write_text(tomli_w.dumps(set_keys(BASE, base or {}, "test")))
        (folder / "campaign.toml").write_text(f'scenario = "base.toml"\n{text}')
        return folder / "campaign.toml"

    return write


@pytest.fixture(scope="session")
def fooled_operator():
    """Changes to the base: a meter that reads low makes the operator raise the tap too far."""
    return {
        "attacks": [{"kind": "bias", "meters": [3], "value": -0.05}],
        "estimation.methods": ["raw"],
        "limits": {"vm_min_pu": 0.9, "vm_max_pu": 1.03},
        "operator": {"trusts": "raw", "actions": ["tap"], "tap_delay_s": 0, "tap_step_pu": 0.05},
    }


@pytest.fixture(scope="module")
def cluster_in_process():
    """A worker in this process: it starts at once, and sees what a test has patched."""
    from distributed import Client, LocalCluster

    options = {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with (
        LocalCluster(
            n_workers=1,
            threads_per_worker=1,
            processes=False,
            protocol="tcp",
            host="127.0.0.1",
            **options,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def run_here(cluster_in_process):
    """A campaign on that worker, without its report."""

    def run(path, out, **options):
        store_campaign(Plan(path), out, scheduler=cluster_in_process, **options)
        return feederguard.load_campaign_results(out)

    return run
