"""The public surface, as facts about places: {"plan --seed": ["takes one value"]}.

A later release may add places and facts. What a place "needs" goes the other way: it may be
dropped, and never added. After a break that CHANGELOG.md explains, and at a release, renew the
snapshot in promised/ with `python -m tests.releases.surface`.
"""

import argparse
import inspect
import json
import shutil
import sqlite3
from collections import defaultdict
from contextlib import closing
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.request import ProxyHandler, build_opener

from fastapi.dependencies.utils import get_flat_params
from fastapi.routing import iter_route_contexts
from prometheus_client.parser import text_string_to_metric_families

from adapters import signals
from daemon import cli
from daemon.commands.common import Exit
from daemon.console.web.server import build_app, open_context
from daemon.service.health import Health
from daemon.service.probes import serving_probes
from tests.servers.process import free_port

from .conftest import RELEASES
from .running import (
    LIVE_SITES,
    Journal,
    OperatorInterface,
    hydrohelm,
    points,
    signals_of,
    site_and_journal,
)

PROMISED = Path(__file__).with_name("promised")
NEEDS = "needs "
JSON_COMMANDS = {
    "init": "init town.inp --out town.toml --timezone Europe/Berlin --force",
    "plan": "plan pumping.toml --start 2026-06-09T00:00 --evaluations 2000 --workers 1 --water-age",
    "evaluate": "evaluate pumping.toml plan.json",
    "allocate": "allocate allocating.toml --at 2026-06-09T08:00 --evaluations 100",
    "ration": "ration config/drought.toml --at 2026-08-11T08:00 --evaluations 100",
    "sweep": "ration config/drought.toml --at 2026-08-11T08:00 --evaluations 100 --sweep 50:70:10",
    "replay": "replay pumping.toml --from 2026-06-08 --to 2026-06-08"
    " --replan-min 720 --evaluations 1000 --workers 1",
    "cycle": "replay pumping.toml --cycle 1 --evaluations 1000",
    "status": "status pumping.toml",
    "users": "user list pumping.toml",
}
# What these hold depends on the search, and a release may find a better plan.
SEARCH_DEPENDENT = (
    "replay.replayed.breaches",
    "replay.control.hours_not_commanding",
    "cycle.again",
)


def gathered(facts):
    places = defaultdict(set)
    for place, fact in facts:
        places[place].add(fact)
    return {place: sorted(places[place]) for place in sorted(places)}


def breaks(then, now):
    for place, facts in then.items():
        if place not in now:
            yield f"{place} is gone"
            continue
        lost = (fact for fact in facts if fact not in now[place] and not fact.startswith(NEEDS))
        yield from (f"{place}: no longer so: {fact}" for fact in lost)
        gained = (fact for fact in now[place] if fact not in facts and fact.startswith(NEEDS))
        yield from (f"{place} now {fact}" for fact in gained)


def commands(_):
    for name in cli.COMMANDS:
        yield from _parser("hydrohelm", cli.build_parser(name), name)
    yield from (("exit codes", f"{code.name} is {code.value}") for code in Exit)


def _parser(place, parser, only=None):
    yield place, "exists"
    positionals = [action for action in parser._actions if not action.option_strings]
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name in [only] if only else action.choices:
                yield from _parser(f"{place} {name}", action.choices[name])
            continue
        for name in action.option_strings or [f"argument {positionals.index(action) + 1}"]:
            yield from ((f"{place} {name}", fact) for fact in _argument(action))
            if action.required:
                yield place, NEEDS + name


def _argument(action):
    counts = {0: ["no value"], None: ["one value"], "?": ["no value", "one value"]}
    counts |= {"+": ["one value", "several"], "*": ["no value", "one value", "several"]}
    yield from (f"takes {count}" for count in counts.get(action.nargs, [action.nargs]))
    yield from (f"may be {choice}" for choice in action.choices or ())
    if isinstance(action, argparse._AppendAction):
        yield "may be repeated"
    if action.choices:
        yield NEEDS + "one of its choices"


def site_file(folder):
    schema = json.loads(hydrohelm(folder, "schema"))
    return _schema("site", schema, schema["$defs"], is_input=True)


def _schema(place, schema, definitions, is_input):
    def within(suffix, inner):
        return _schema(place + suffix, inner, definitions, is_input)

    if "$ref" in schema:
        yield from within("", definitions[schema["$ref"].rpartition("/")[2]])
    for form in (*schema.get("anyOf", ()), *schema.get("oneOf", ())):
        yield from within("", form)
    if kind := schema.get("type"):
        yield place, kind
        if kind == "number" and is_input:
            yield place, "integer"
    for choice in [schema["const"]] if "const" in schema else schema.get("enum", ()):
        yield place, f"may be {choice}"
    for key, inner in schema.get("properties", {}).items():
        yield f"{place}.{key}", "exists"
        yield from within(f".{key}", inner)
    if is_input:
        yield from ((place, NEEDS + key) for key in schema.get("required", ()))
    for number, inner in enumerate(schema.get("prefixItems", ())):
        yield from within(f"[{number}]", inner)
    for keyword, suffix in (("items", "[]"), ("additionalProperties", ".*")):
        if isinstance(inner := schema.get(keyword), dict):
            yield from within(suffix, inner)


def http(folder):
    with open_context(*site_and_journal(folder, "pumping"), {}) as room:
        app = build_app(room)._app
    for route in iter_route_contexts(app.routes):  # the pages too, which OpenAPI leaves out
        for place in (f"{method} {route.path}" for method in route.methods):
            yield place, "exists"
            for parameter in get_flat_params(route.dependant):
                yield f"{place} {parameter.alias}", "exists"
                if parameter.field_info.is_required():
                    yield place, NEEDS + parameter.alias
    described = app.openapi()
    for path, methods in described["paths"].items():
        for method, operation in methods.items():
            yield from _operation(f"{method.upper()} {path}", operation, described["components"])


def _operation(place, operation, components):
    definitions, body = components["schemas"], operation.get("requestBody", {})
    for each in operation.get("parameters", ()):
        yield from _schema(f"{place} {each['name']}", each["schema"], definitions, is_input=True)
    if body.get("required"):
        yield place, NEEDS + "a body"
    for content in body.get("content", {}).values():
        yield from _schema(f"{place} body", content["schema"], definitions, is_input=True)
    for status, response in operation["responses"].items():
        if status.startswith("2"):
            yield place, f"answers {status}"
            for content in response.get("content", {}).values():
                yield from _schema(f"{place} answer", content["schema"], definitions, False)


def probes(folder):
    site, path = site_and_journal(folder, "pumping")
    health, port, texts = Health(patience_s=300), free_port(), {}
    with Journal(path) as journal:
        health.dispatched(OperatorInterface(site, journal).status())
    with serving_probes("127.0.0.1", port, health):
        for route in ("/healthz", "/readyz", "/metrics"):
            with build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{port}{route}") as answer:
                texts[route] = answer.read().decode()
                yield f"GET {route}", f"answers {answer.status}"
    for family in text_string_to_metric_families(texts["/metrics"]):
        for sample in family.samples:
            yield sample.name, family.type
            yield from ((sample.name, f"{key}={value}") for key, value in sample.labels.items())


def influx(folder):
    with Journal(folder / "pumping.sqlite") as journal:
        plan, write = journal.plan(journal.latest_plan_id()), journal.audit(kind="write")[0]
        saving = points.saving_point(journal.savings()[0], plan.starts_at)
    for point in (*points.plan_points(plan), points.write_point(write), saving):
        name, values = point.measurement, point.values.items()
        yield name, f"tagged by {sorted(point.labels)}"  # another tag makes another series
        yield from ((f"{name}.{key}", _kind(value)) for key, value in values)


def plc(folder):
    yield "counters", f"end at {signals.LARGEST_COUNT}"
    yield "owner", f"is free at {signals.NO_OWNER}"
    for name in LIVE_SITES:
        required, optional = signals_of(site_and_journal(folder, name)[0])
        yield from ((name, NEEDS + signal) for signal in required)
        for signal in (*required, *optional):
            place, quantity = f"{name} {signal}", signals.split(signal)[1]
            is_flag, is_counter = quantity in signals.FLAGS, quantity in signals.COUNTERS
            yield place, "BOOL" if is_flag else "INT" if is_counter else "number"
            yield place, "written" if quantity in signals.WRITTEN else "only read"


def python(_):
    door = import_module("hydrohelm")
    for name in door.__all__:
        thing = getattr(door, name)
        if inspect.isclass(thing):
            bases = (base for base in thing.__mro__ if base.__module__ == "builtins")
            yield from ((name, f"is a class of {base.__name__}") for base in bases)
            continue
        yield name, "is a function"
        for number, each in enumerate(inspect.signature(thing).parameters.values(), 1):
            place = f"{name}({each.name})"
            if each.kind is not each.POSITIONAL_ONLY:
                yield place, "by name"
            if each.kind is not each.KEYWORD_ONLY:
                yield place, f"as argument {number}"
            if each.default is each.empty:
                yield name, NEEDS + each.name
            else:
                yield place, _default(each.default)


def json_keys(folder):
    networks = [site_and_journal(folder, name)[0].network for name in LIVE_SITES]
    ids = {name for n in networks for name in (*n.links, *n.junctions, *n.tanks, *n.reservoirs)}
    with closing(sqlite3.connect(folder / "pumping.sqlite")) as journal, journal:
        # `status` says less of a daemon that has been silent for long.
        just_now = "json_set(json, '$.written_at', strftime('%Y-%m-%dT%H:%M:%SZ'))"
        status = f"SELECT name, {just_now} FROM documents WHERE name = 'status'"
        journal.execute(f"REPLACE INTO documents {status}")  # which ends its checksum too
    for name, line in JSON_COMMANDS.items():
        yield from _keys(name, json.loads(hydrohelm(folder, f"{line} --json")), ids)


def _keys(place, value, ids):
    yield place, "exists"
    if value is not None:
        yield place, _kind(value)
    if place in SEARCH_DEPENDENT:
        return
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _keys(f"{place}.{'*' if key.partition('.')[0] in ids else key}", inner, ids)
    elif isinstance(value, list):
        for inner in value:
            if isinstance(inner, dict):
                yield from _keys(f"{place}[]", inner, ids)


def _kind(value):
    kinds = {bool: "boolean", str: "string", list: "array", dict: "object"}
    return kinds.get(type(value), "number")


PARTS = {
    part.__name__: part
    for part in (commands, site_file, http, probes, influx, plc, python, json_keys)
}


def _default(value):
    """A function's repr holds its address."""
    return f"defaults to {'a function' if callable(value) else repr(value)}"


def renew_the_snapshot():
    for name, part in PARTS.items():
        with TemporaryDirectory() as scratch:
            places = gathered(part(shutil.copytree(RELEASES[-1], Path(scratch, "release")))).items()
        lines = ",\n".join(f"{json.dumps(place)}: {json.dumps(facts)}" for place, facts in places)
        (PROMISED / f"{name}.json").write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    renew_the_snapshot()
