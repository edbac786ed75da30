"""Released spec keys, their choices, and the commands with their flags stay."""

import pytest
import typer

from envbayes.cli import app
from promises import probes
from promises.record import recorded


@pytest.mark.parametrize(("model", "tables"), recorded("specs"))
def test_released_spec_keys_and_choices_stay(model, tables, tmp_path):
    refused = []
    for table, keys in tables.items():
        refused += [f"[{table}] {key}" for key in probes.refused_keys(model, table, keys, tmp_path)]
        for key, choices in keys.items():
            for choice in probes.refused_choices(model, table, key, choices, tmp_path):
                refused.append(f'[{table}] {key} = "{choice}"')
    assert not refused, f"a spec of {model} no longer takes: {', '.join(refused)}"


@pytest.mark.parametrize(("name", "released"), recorded("commands"))
def test_released_commands_and_flags_stay(name, released):
    command = typer.main.get_command(app)
    if name:
        assert name in command.commands, f"`envbayes {name}` is gone"
        command = command.commands[name]
    now = probes.command_parameters(command)
    gone = [flag for flag in released["flags"] if flag not in now["flags"]]
    assert not gone, f"`envbayes {name}` no longer takes {', '.join(gone)}"
    assert now["arguments"][: len(released["arguments"])] == released["arguments"]
    added = [one for one in now["required"] if one not in released["required"]]
    assert not added, f"`envbayes {name}` now requires {', '.join(added)}"
