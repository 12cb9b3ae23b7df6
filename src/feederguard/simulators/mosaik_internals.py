"""Every use of mosaik's private or undocumented attributes.

mosaik has no public way to see a remote simulator's connection end. A test holds each of these
uses against the installed version, and names the one that has changed.
"""

import asyncio
import contextlib
import functools
from typing import Any

from mosaik_api_v3.connection import Channel, EndOfRequests


def runners(world: Any) -> dict[str, Any]:
    """The objects that will step each simulator, by its id. Each has its ``task`` once it runs."""
    return dict(world.compile(use_cache=True))


def receiver(runner: Any) -> asyncio.Task[None] | None:
    """The task that reads from a remote simulator, and ends with its connection."""
    proxy = getattr(runner, "_proxy", None)
    while hasattr(proxy, "_out"):  # adapters for older versions of the API
        proxy = proxy._out  # type: ignore[union-attr]
    return getattr(getattr(proxy, "_channel", None), "_receiver_task", None)


def shuts_down_by_itself(world: Any) -> bool:
    """Whether the world stands in a ``with`` block, whose end shuts it down."""
    return bool(getattr(world, "_no_shutdown_in_run", False))


def mark_shut_down(world: Any) -> None:
    """Keep the end of a ``with`` block from trying again."""
    world._async_world._shutdown_performed = True


def offers(entity: Any, attribute: str) -> bool:
    """Whether an entity's model has this output."""
    return attribute in entity.model_mock.output_attrs


@functools.cache
def refuse_dead_connections() -> None:
    """Make a request fail on a connection that has ended, where mosaik would wait forever.

    A simulator can die while the scenario is still being built, when none of our code is on the
    stack. So this amends mosaik's ``Channel`` for the whole process. The error is the one that
    mosaik itself gets when a simulator dies during a request, and it reports it by name.
    """
    send, close = Channel.send, Channel.close

    @functools.wraps(send)
    async def send_unless_dead(channel: Channel, value: Any) -> Any:
        receiving = getattr(channel, "_receiver_task", None)
        if receiving is None:
            return await send(channel, value)
        reply = asyncio.ensure_future(send(channel, value))
        try:
            await asyncio.wait([reply, receiving], return_when=asyncio.FIRST_COMPLETED)
            if reply.done() or (await asyncio.wait([reply], timeout=0.05))[0]:
                return reply.result()
        except ConnectionError:
            pass
        finally:
            reply.cancel()
        raise asyncio.IncompleteReadError(b"", None)

    @functools.wraps(close)
    async def close_even_if_dead(channel: Channel) -> None:
        with contextlib.suppress(ConnectionError):
            await close(channel)
        if (requests := getattr(channel, "_incoming_requests", None)) is not None:
            requests.put_nowait(EndOfRequests())  # a connection that was reset has not said so

    Channel.close = close_even_if_dead  # type: ignore[method-assign, assignment]
    Channel.send = send_unless_dead  # type: ignore[method-assign, assignment]
