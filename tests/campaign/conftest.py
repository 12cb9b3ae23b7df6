import pytest
import tomli_w

from feederguard.study.scenario import set_keys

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
