"""Runs the Structured Text of docs/plc-contract.md, by turning blark's tree into Python.

It knows only what the page uses, and refuses the rest. Names are in lower case, since the
language ignores case. TIME is a timedelta, so it cannot be mixed with a number.
"""

import re
from datetime import timedelta
from functools import cache
from types import SimpleNamespace

import blark
from blark import transform as tree

from tests import ROOT

PAGES = [ROOT / "docs" / name for name in ("plc-contract.md", "restoring-plc.md")]

_ZEROS = {"bool": False, "int": 0, "dint": 0, "real": 0.0, "time": timedelta()}
_OPERATORS = {op: op for op in ("and", "or", "+", "-", "<", ">", ">=")} | {"=": "==", "<>": "!="}


def blocks():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    return re.findall(r"```iecst\n(.*?)```", text, re.DOTALL)


@cache
def parse(text):
    result = blark.parse_source_code(text)
    if result.exception:
        raise result.exception
    return result.transform().items


@cache
def units():
    """The page's function blocks and programs, by name."""
    return {item.name.lower(): Unit(item) for text in blocks() for item in parse(text)}


def start(program):
    """A program before its first scan. Its variables are attributes."""
    return units()[program].instance()


def scan(program, now):
    program._run(program, now)


def _timer():
    zero = timedelta()
    return SimpleNamespace(_run=_run_timer, _since=None, in_=False, pt=zero, q=False, et=zero)


def _run_timer(ton, now):
    if not ton.in_ or ton._since is None:
        ton._since = now if ton.in_ else None
    ton.et = min(now - ton._since, ton.pt) if ton.in_ else timedelta()
    ton.q = ton.in_ and ton.et >= ton.pt


def _fit(value, bits):
    if type(value) is not int or not -(2 ** (bits - 1)) <= value < 2 ** (bits - 1):
        raise OverflowError(f"{value!r} is no integer of {bits} bits")
    return value


def _divide(left, right):
    """Of integers, and towards zero, where Python rounds down."""
    return int(_fit(left, 32) / _fit(right, 32))


def _modulo(left, right):
    return left - right * _divide(left, right)


def _name(variable):
    name = variable.name.lower()
    return "in_" if name == "in" else name


class Unit:
    def __init__(self, item):
        self.types, self.in_outs, self._initial = {}, set(), {}
        self._scope = {"_fit": _fit, "_divide": _divide, "_modulo": _modulo}
        self._body = item.body
        for section in item.declarations:
            for line in section.items:
                for name in (_name(each.variable) for each in line.variables):
                    assert name not in self.types, f"{name} is declared twice"
                    self.types[name] = line.init.spec.type.lower()
                    if line.init.value is not None:
                        self._initial[name] = eval(self._value(line.init.value), self._scope)
                    if isinstance(section, tree.InputOutputDeclarations):
                        self.in_outs.add(name)

    def instance(self):
        if "run" not in self._scope:
            exec("\n".join(["def run(me, now):", *self._indented(self._body)]), self._scope)
        values = {name: self._fresh(kind) for name, kind in self.types.items()}
        return SimpleNamespace(_run=self._scope["run"], **values | self._initial)

    @staticmethod
    def _fresh(kind):
        if kind in _ZEROS:
            return _ZEROS[kind]
        return _timer() if kind == "ton" else units()[kind].instance()

    def _indented(self, body):
        return [f"    {line}" for each in body.statements for line in self._statement(each)]

    def _statement(self, node):
        match node:
            case tree.AssignmentStatement(variables=[target], expression=expression):
                value = self._value(expression)
                if bits := {"int": 16, "dint": 32}.get(self.types[_name(target)]):
                    value = f"_fit({value}, {bits})"
                yield f"{self._value(target)} = {value}"
            case tree.IfStatement():
                for index, branch in enumerate([node, *node.else_ifs]):
                    yield f"{'elif' if index else 'if'} {self._value(branch.if_expression)}:"
                    yield from self._indented(branch.statements)
                if node.else_clause:
                    yield "else:"
                    yield from self._indented(node.else_clause.statements)
            case tree.WhileStatement():
                yield f"while {self._value(node.expression)}:"
                yield from self._indented(node.statements)
            case tree.FunctionCallStatement():
                yield from self._call(node)
            case _:
                raise NotImplementedError(str(node))

    def _call(self, node):
        block, kind = self._value(node.name), self.types[_name(node.name)]
        given = {_name(each.name): self._value(each.value) for each in node.parameters}
        known, in_outs = {"in_", "pt"}, set()
        if kind != "ton":
            known, in_outs = units()[kind].types.keys(), units()[kind].in_outs
        assert in_outs <= given.keys() <= known, f"wrong parameters: {node}"
        yield from (f"{block}.{name} = {value}" for name, value in given.items())
        yield f"{block}._run({block}, now)"
        yield from (f"{given[name]} = {block}.{name}" for name in in_outs)

    def _value(self, node):
        match node:
            case tree.MultiElementVariable(elements=[tree.FieldSelector(field=field)]):
                return f"{self._value(node.name)}.{_name(field)}"
            case tree.SimpleVariable():
                assert _name(node) in self.types, f"{node} is not declared"
                return f"me.{_name(node)}"
            case tree.Boolean():
                return node.value.capitalize()
            case tree.Integer() | tree.Real():
                return str(node.value)
            case tree.Duration():
                parts = "days", "hours", "minutes", "seconds", "milliseconds"
                name = f"_time{len(self._scope)}"
                self._scope[name] = timedelta(**{p: float(getattr(node, p) or 0) for p in parts})
                return name
            case tree.ParenthesizedExpression():
                return self._value(node.expr)
            case tree.UnaryOperation() if node.op.lower() == "not":
                return f"(not {self._value(node.expr)})"
            case tree.BinaryOperation():
                left, op, right = self._value(node.left), node.op.lower(), self._value(node.right)
                if function := {"/": "_divide", "mod": "_modulo"}.get(op):
                    return f"{function}({left}, {right})"
                return f"({left} {_OPERATORS[op]} {right})"
            case tree.FunctionCall(parameters=[only]) if _name(node.name) == "int_to_dint":
                return f"_fit({self._value(only.value)}, 16)"
        raise NotImplementedError(str(node))
