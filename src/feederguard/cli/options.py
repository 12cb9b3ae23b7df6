"""The arguments and options that several commands share."""

import tomllib
from pathlib import Path
from typing import Annotated, Any

import typer

from feederguard.errors import InputError

ScenarioFile = Annotated[Path, typer.Argument(metavar="SCENARIO.toml", help="The scenario file.")]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results in DIR.")]
Seed = Annotated[int | None, typer.Option(metavar="N", help="Use this seed, and not the file's.")]
Changes = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Change a key, as in attacks.0.value=0.05, or remove it with KEY=unset. Repeatable.",
    ),
]
Workers = Annotated[
    int | None, typer.Option(metavar="N", help="Local processes. Default: one for each core.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Use your own Dask cluster.")
]
TlsCaFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="The certificate that a tls:// cluster trusts.")
]
TlsCert = Annotated[Path | None, typer.Option(metavar="FILE", help="Your certificate for it.")]
TlsKey = Annotated[Path | None, typer.Option(metavar="FILE", help="That certificate's key.")]


def _value(key: str, text: str) -> Any:
    """A value as TOML writes it. Text needs no quotes, which a shell would take away."""
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
        return value
    except ValueError as error:
        if text.startswith(("[", "{", '"', "'")):
            raise InputError(
                f"--set {key}: {text} is no TOML value ({error}); text in a list needs quotes, "
                """as in --set 'estimation.methods=["raw", "wls"]'"""
            ) from None
    if not text:
        raise InputError(f"--set {key}: has no value; to remove the key, write {key}=unset")
    if text.lower() == "unset":
        return None
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    for number in (int, float):  # TOML has no 07 or .05
        try:
            return number(text)
        except ValueError:
            continue
    # The shell completes paths from the working folder, and a scenario reads them from its own.
    return str(Path(text).resolve()) if Path(text).suffix and Path(text).is_file() else text


def parse_changes(seed: int | None, changes: list[str] | None) -> dict[str, Any]:
    """``--seed`` and ``--set`` as dotted keys with their values; ``None`` removes a key."""
    parsed: dict[str, Any] = {} if seed is None else {"seed": seed}
    for change in changes or ():
        key, equals, text = (part.strip() for part in change.partition("="))
        if not (key and equals):
            raise InputError(f"--set {change}: should be KEY=VALUE, such as attacks.0.value=0.05")
        if key in parsed:
            raise InputError(f"--set {key}: is given twice")
        parsed[key] = _value(key, text)
    return parsed


def choose_scheduler(
    address: str | None, ca_file: Path | None, cert: Path | None, key: Path | None
) -> Any:
    """What ``--scheduler`` and the TLS options name, for ``scheduler=`` of a campaign."""
    if not (ca_file or cert or key):
        return address
    if not (address and ca_file and cert and key):
        raise InputError("--scheduler, --tls-ca-file, --tls-cert and --tls-key go together")
    from feederguard.study.campaign.cluster.client import TlsScheduler

    return TlsScheduler(address, ca_file, cert, key)
