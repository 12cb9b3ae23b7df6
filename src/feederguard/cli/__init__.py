"""The command line. Heavy imports wait inside the commands, so that ``--help`` is quick."""

import typer

from feederguard.cli import audit, campaign, commands, demo, threshold

app = typer.Typer(
    help="When some meters lie, what are the voltages really, and what would the lie have cost?",
    context_settings={"help_option_names": ["-h", "--help"]},
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.callback()(commands.options)
for _command in (
    demo.demo,
    commands.run,
    commands.check,
    commands.estimate,
    commands.calibrate,
    audit.audit,
    campaign.campaign,
    campaign.replay,
    threshold.threshold,
    commands.report,
):
    app.command()(_command)


def main() -> None:
    app(prog_name="feederguard")
