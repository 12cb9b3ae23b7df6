"""The example notebook, in a real Jupyter kernel."""

import json
from pathlib import Path

import pytest
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import KernelManager

SCENARIOS = Path(__file__).parents[2] / "scenarios"


@pytest.fixture(scope="module")
def execute(tmp_path_factory):
    """Runs code in this interpreter's kernel, and returns what the cell shows."""
    folder = tmp_path_factory.mktemp("kernel")
    manager = KernelManager(
        kernel_spec_manager=KernelSpecManager(kernel_dirs=[]),
        connection_file=str(folder / "connection.json"),
    )
    manager.start_kernel(cwd=folder)
    client = manager.client()

    def run(code):
        shown = {}
        reply = client.execute_interactive(
            code,
            timeout=300,
            output_hook=lambda message: shown.update(message["content"].get("data", {})),
        )["content"]
        assert reply["status"] == "ok", "\n".join(reply["traceback"])
        return shown

    try:
        client.start_channels()
        client.wait_for_ready(120)
        yield run
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


@pytest.mark.slow
def test_the_notebook_runs_and_shows_tables_and_a_plot(execute):
    assert (
        execute("import asyncio; asyncio.get_running_loop().is_running()")["text/plain"] == "True"
    )
    cells = json.loads((SCENARIOS / "notebook.ipynb").read_text(encoding="utf-8"))["cells"]
    code = ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    scores, suspects, plot = map(execute, code)
    assert "<table" in scores["text/html"] and "<table" in suspects["text/html"]
    assert len(plot["application/vnd.plotly.v1+json"]["data"]) >= 3
    alarms = execute("(results.scores['false_alarms'] > 0).tolist()")
    assert alarms["text/plain"] == "[True, False]"


@pytest.mark.slow
def test_a_world_of_your_own_runs_in_a_thread(execute):
    script = str(SCENARIOS / "by_hand.py")
    execute(f"import asyncio, runpy; main = runpy.run_path({script!r})['main']")
    assert execute("len(await asyncio.to_thread(main))")["text/plain"] == "90"
