"""Run one simulator as its own process, for mosaik's `cmd` or `connect`."""

import argparse
import asyncio
import sys

import mosaik_api_v3
from mosaik_api_v3.connection import Channel, EndOfRequests

from feederguard import simulators
from feederguard.errors import InputError


def _address(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    if not host or not port.isdecimal() or int(port) > 65535:
        raise argparse.ArgumentTypeError(f"'{text}' is not HOST:PORT, such as 127.0.0.1:5555")
    return host, int(port)


async def _await_mosaik(host: str, port: int, timeout_s: float) -> Channel:
    arrivals: asyncio.Queue[Channel] = asyncio.Queue()
    server = await asyncio.start_server(lambda *ends: arrivals.put(Channel(*ends)), host, port)
    try:
        print(f"listening on {host}:{server.sockets[0].getsockname()[1]}", flush=True)
        return await asyncio.wait_for(arrivals.get(), timeout_s)
    finally:
        server.close()


async def _serve(name: str, address: tuple[str, int], listen: bool, timeout_s: float) -> None:
    if listen:
        channel = await _await_mosaik(*address, timeout_s)
    else:
        channel = Channel(*await asyncio.open_connection(*address))
    # mosaik allows ten seconds to connect and ten more for init, so the imports come only now.
    # pandapower, the slowest, waits for create, which has no time limit.
    try:
        simulator = getattr(simulators, name)()
        await mosaik_api_v3.run_simulator(channel, simulator, api_compliant=True)
    finally:
        await channel.close()


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m feederguard.simulators", description=__doc__)
    parser.add_argument("name", choices=simulators.SIMULATOR_NAMES)
    parser.add_argument("address", type=_address, metavar="HOST:PORT", help="where mosaik is")
    parser.add_argument(
        "-r",
        "--remote",
        action="store_true",
        help="listen on the address until mosaik connects; port 0 picks a free one",
    )
    parser.add_argument(
        "-t", "--timeout", type=float, default=60, help="seconds to listen (default: 60)"
    )
    options = parser.parse_args(arguments)
    try:
        asyncio.run(_serve(options.name, options.address, options.remote, options.timeout))
    except TimeoutError:
        cause = "no connection with mosaik came about in time"
    except EndOfRequests:
        cause = "mosaik went away before the run was over"
    except (OSError, InputError) as error:
        cause = str(error)
    else:
        return 0
    host, port = options.address
    print(f"{options.name} at {host}:{port}: {cause}", file=sys.stderr)
    return 1


if __name__ == "__main__":
    sys.exit(main())
