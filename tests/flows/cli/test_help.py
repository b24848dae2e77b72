import shlex

import pytest
import typer

from flows.cli import app
from flows.terminal.help import EXAMPLES, summary_of
from tools import options_page

ROOT = typer.main.get_command(app)


def commands_of(group, path=()):
    for name, each in group.commands.items():
        if hasattr(each, "commands"):
            yield from commands_of(each, (*path, name))
        else:
            yield " ".join((*path, name)), each


COMMANDS = dict(commands_of(ROOT))


def test_the_help_has_every_command_with_its_whole_summary_and_an_example(command):
    shown = command("--help").out
    assert set(EXAMPLES) == set(COMMANDS) and max(map(len, shown.splitlines())) <= 100
    for name, each in COMMANDS.items():
        assert f"{name} {summary_of(each)} $ {EXAMPLES[name]}" in " ".join(shown.split())


@pytest.mark.parametrize("name", COMMANDS)
def test_a_commands_example_is_valid_usage(name):
    arguments = shlex.split(EXAMPLES[name])[1 + len(name.split()) :]
    assert COMMANDS[name].make_context(name, arguments).args == []
    assert all(option.help for option in COMMANDS[name].params)


def test_a_commands_own_help_has_its_example(command):
    assert EXAMPLES["screen"] in command("screen", "--help").out


def test_the_page_of_options_is_current():
    written = options_page.PAGE.read_text(encoding="utf-8")
    assert written == options_page.page(), "Run: python -m tools.options_page"
