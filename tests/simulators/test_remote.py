"""Simulators in their own processes, and runs that must fail loudly."""

import asyncio
import contextlib
import socket
import subprocess
import sys

import mosaik
import numpy as np
import pytest
from mosaik.exceptions import ConnectionClosedError
from simulators.rig import LINE

from feederguard.errors import RunError
from feederguard.simulators import mosaik_internals as internals
from feederguard.simulators import run_world, sim_config, write_dss
from feederguard.simulators.__main__ import main


@contextlib.contextmanager
def listening(name):
    command = [sys.executable, "-m", "feederguard.simulators", name, "--remote", "127.0.0.1:0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process, {"Remote": {"connect": process.stdout.readline().split()[-1]}}
        finally:
            process.kill()


def test_nothing_heavy_is_imported_before_connecting():
    code = "import sys, feederguard.simulators.__main__; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "mosaik_api_v3" in loaded.split()
    assert not {"numpy", "numba", "pandas", "pandapower"} & set(loaded.split())


def test_opendss_gives_the_same_numbers_in_its_own_process(make_rig, tmp_path):
    circuit = str(write_dss(LINE["source"], tmp_path / "line.dss"))
    voltages = []
    for remote in (False, True):
        rig = make_rig(config=sim_config(["OpenDSSSim"] if remote else []))
        grid = rig.start("OpenDSSSim").Grid(source=circuit)
        rig.feed(lambda time: [0.001 * time] * 5, grid, "P_load[MW]")
        rig.record(grid, "Vm[pu]")
        voltages.append(rig.run(3)["Vm[pu]"])
    np.testing.assert_array_equal(*voltages)


@pytest.mark.slow
def test_an_exception_in_another_process_is_raised_here(make_rig):
    rig = make_rig(config=sim_config("AttackerSim"))
    (link,) = rig.start("AttackerSim").Attacker().children
    rig.feed(lambda time: "broken" if time == 2 else float("nan"), link, "Vm_meas[pu]")
    rig.record(link, "Vm_rep[pu]", "attacked")
    with pytest.raises(RunError, match=r"AttackerSim-0 failed with WiringError: .*Link-0.*broken"):
        rig.run(3)
    assert rig.world.loop.is_closed()


@pytest.mark.parametrize("at_time", [None, 0, 4])
@pytest.mark.slow
def test_a_killed_process_fails_the_run(make_rig, at_time):
    def kill(time):
        if time == at_time:
            process.kill()
            process.wait()
        return 1.0

    with listening("RecorderSim") as (process, config):
        rig = make_rig(config=config)
        rig.feed(kill, rig.start("Remote").Recorder(), "x")
        kill(None)
        with pytest.raises(RunError, match="Remote-0: its process died"):
            rig.run(5)
    assert rig.world.loop.is_closed()


@pytest.mark.slow
def test_a_process_ends_by_itself_after_a_good_run(make_rig):
    with listening("RecorderSim") as (process, config):
        rig = make_rig(config=config)
        rig.feed(1.0, rig.start("Remote").Recorder(), "x")
        run_world(rig.world, 2, print_progress=False)
        assert process.wait(30) == 0


def test_an_interrupted_run_does_not_pass_for_a_finished_one(rig):
    def interrupt(time):
        raise KeyboardInterrupt

    rig.feed(interrupt, rig.start("RecorderSim").Recorder(), "x")
    with pytest.raises(KeyboardInterrupt):
        rig.run(2)


def test_the_command_says_why_it_gives_up(capsys):
    assert main(["MeterSim", "--remote", "--timeout", "0.01", "127.0.0.1:0"]) == 1
    assert "no connection with mosaik" in capsys.readouterr().err
    with socket.socket() as deaf:  # bound, so that the port is ours, but not listening
        deaf.bind(("127.0.0.1", 0))
        assert main(["MeterSim", f"127.0.0.1:{deaf.getsockname()[1]}"]) == 1
    assert "MeterSim at 127.0.0.1" in capsys.readouterr().err
    with pytest.raises(SystemExit, match="2"):
        main(["MeterSim", "5555"])


CRASHING = """
import os, mosaik_api_v3

class Crashing(mosaik_api_v3.Simulator):
    def create(self, num, model):
        return []

    def step(self, time, inputs, max_advance):
        return time + 1 if time < 2 else os._exit(3)

    def get_data(self, outputs):
        return {}

mosaik_api_v3.start_simulation(Crashing({"type": "time-based", "models": {}}))
"""


def test_a_foreign_process_that_dies_within_a_step(make_rig, tmp_path):
    (tmp_path / "crashing.py").write_text(CRASHING)
    rig = make_rig(config={"Other": {"cmd": "%(python)s crashing.py %(addr)s", "cwd": tmp_path}})
    rig.world.start("Other")
    with pytest.raises(RunError, match="Other-0: its process died"):
        rig.run(5)


@pytest.mark.slow
def test_a_process_that_dies_during_set_up_is_named():
    with listening("RecorderSim") as (process, config):
        world = mosaik.World(sim_config() | config, skip_greetings=True, configure_logging=False)
        with pytest.raises(ConnectionClosedError, match="Remote-0"), world:
            recorder_sim = world.start("Remote")
            process.kill()
            process.wait()
            world.loop.run_until_complete(asyncio.sleep(0.05))  # mosaik sees the connection end
            recorder_sim.Recorder()
    assert world.loop.is_closed()


def test_the_private_attributes_of_mosaik_that_we_use_are_still_there():
    changed = "mosaik has changed {}; mend simulators/mosaik_internals.py".format
    with listening("RecorderSim") as (_, config):
        world = mosaik.World(sim_config() | config, skip_greetings=True, configure_logging=False)
        assert not internals.shuts_down_by_itself(world)
        with world:
            assert internals.shuts_down_by_itself(world), changed("World._no_shutdown_in_run")
            assert world._async_world._shutdown_performed is False, changed("_shutdown_performed")
            world.start("Remote", sim_id="far").Recorder()
            profiles = world.start("ProfileSim", sim_id="near").Profiles(**LINE)
            assert internals.offers(profiles, "P_load[MW]"), changed("ModelMock.output_attrs")
            assert not internals.offers(profiles, "Vm[pu]"), changed("ModelMock.output_attrs")
            runners = internals.runners(world)
            assert internals.receiver(runners["near"]) is None
            reading = internals.receiver(runners["far"])
            assert isinstance(reading, asyncio.Task), changed("_proxy._channel._receiver_task")
            requests = runners["far"]._proxy._channel._incoming_requests
            assert isinstance(requests, asyncio.Queue), changed("Channel._incoming_requests")
            world.run(1, print_progress=False)
            assert all(runner.task.done() for runner in runners.values()), changed("SimRunner.task")
