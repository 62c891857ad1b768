"""The Typer application with which each command registers."""

from typing import Annotated

from typer import Exit, Option, Typer

app = Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


def _show_version(is_given: bool) -> None:
    """Print the version and exit, if `--version` was given."""
    if is_given:
        import epiloom

        print(f"epiloom {epiloom.__version__}")
        raise Exit


@app.callback()
def epiloom(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Compile and run epidemic and health-economic models. To begin, try `epiloom cea ceacov`."""
