"""The commented spec that `envbayes init` prints, made from the model's own declarations."""

import json

from envbayes.data.core.settings import Settings
from envbayes.data.core.sources import SHOWN_IN_INIT
from envbayes.inference.core.prior_tables import dump_prior
from envbayes.models import REGISTRY, model_class


def starter_spec(name: str) -> str:
    """A model's spec in TOML, with every key at its default and explained."""
    kind = model_class(name)
    lines = [
        f"# {REGISTRY[name].summary}.",
        "# Keys stand at their defaults. Those commented out are optional.",
        f'model = "{name}"',
    ]
    for key, field in kind.sources_class.model_fields.items():
        if source := kind.sources_class.section(key):
            table = [f"[data.{key}]", *_settings(source)]
            if not field.is_required() and field.json_schema_extra != SHOWN_IN_INIT:
                table = [line if line.startswith("#") else f"# {line}" for line in table]
            lines += ["", f"# {field.description}", *table]
    lines += ["", "[options]", *_settings(kind.options_class)]
    lines += [
        "",
        "# A number fixes a parameter. The options decide which of these exist.",
        "[priors]",
    ]
    for key, parameter in kind.parameters.items():
        line = f"{key} = {_toml(dump_prior(parameter.default))}"
        lines += [f"# {parameter.description}", f"# {line}"]
    if kind.backtest_class:
        lines += ["", "# For `envbayes backtest`.", "[backtest]", *_settings(kind.backtest_class)]
    lines += ["", "[sampler]", *_settings(kind.sampler_class)]
    return "\n".join(lines)


def _settings(settings: type[Settings]) -> list[str]:
    needed, optional = [], []
    for key, field in settings.fields_by_key().items():
        value = field.examples[0] if field.examples else field.default
        description = " ".join((field.description or "").split())
        lines = [f"# {description}", f"{key} = {_toml(value)}"]
        if field.is_required() or field.json_schema_extra == SHOWN_IN_INIT:
            needed += lines
        else:
            optional += [lines[0], f"# {lines[1]}"] if field.examples else lines
    return needed + optional


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    return json.dumps(value)
