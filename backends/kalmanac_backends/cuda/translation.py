"""Translate the plain Python of the kernels into CUDA C++: numbers, loops over ranges, and calls.

Whatever is beyond that subset is refused. A local variable belongs to the block in which it is first assigned, so one
that is read outside it fails to compile.
"""

import ast
import inspect
import math
import textwrap
from collections.abc import Callable, Collection, Iterator
from typing import Any

_TYPES = {"int": "int", "float": "double", "bool": "bool", "None": "void"}
_OPERATORS: dict[type, str] = {
    ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.BitAnd: "&", ast.BitOr: "|",
    ast.FloorDiv: "/",  # of sizes, which are never negative
    ast.Eq: "==", ast.Lt: "<", ast.Gt: ">", ast.GtE: ">=", ast.And: "&&", ast.Or: "||", ast.Not: "!", ast.USub: "-",
}  # fmt: skip
_BUILT_IN = {"max": "largest_of", "float": "double", "len": "rows_of"}


class Translation:
    """The C++ of some functions and of all that they use, but for the names that are `given` by hand."""

    def __init__(self, given: Collection[str]) -> None:
        self._given = given
        self._definitions: dict[str, str] = {}

    def __str__(self) -> str:
        return "\n".join(self._definitions.values())

    def add(self, definition: Any) -> str:
        """Translate a jitted function or a `NamedTuple`, once. Returns the name by which C++ calls it."""
        is_record = isinstance(definition, type)
        name = f"make_{definition.__name__}" if is_record else definition.__name__.lstrip("_")
        if name not in self._given and name not in self._definitions:
            self._definitions[name] = (
                _record(definition) if is_record else str(_Function(name, definition.py_func, self.add))
            )
        return name


def literal(value: float) -> str:
    """A number, to its last digit."""
    if isinstance(value, bool):
        return str(value).lower()
    return str(value) if isinstance(value, int) else "INFINITE" if value == math.inf else repr(float(value))


def _record(record: Any) -> str:
    name, fields = record.__name__, record._fields
    types = [f"T{number}" for number in range(len(fields))]
    template = f"template <{', '.join(f'class {each}' for each in types)}>"
    members = [f"{each} {field}" for each, field in zip(types, fields, strict=True)]
    maker = f"INLINE {name}<{', '.join(types)}> make_{name}({', '.join(members)}) {{ return {{{', '.join(fields)}}}; }}"
    return f"{template} struct {name} {{ {'; '.join(members)}; }};\n{template} {maker}\n"


class _Function:
    def __init__(self, name: str, function: Callable[..., Any], add: Callable[[Any], str]) -> None:
        self._name, self._globals, self._add = name, function.__globals__, add
        tree: Any = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
        self._tree, self._scopes = tree, [{argument.arg for argument in tree.args.args}]

    def __str__(self) -> str:
        parameters, templates = list[str](), list[str]()
        for argument in self._tree.args.args:
            kind = _TYPES.get(ast.unparse(argument.annotation))
            if kind is None:
                templates.append(f"class T{len(templates)}")
                kind = f"const T{len(templates) - 1}&"
            parameters.append(f"{kind} {argument.arg}")
        template = f"template <{', '.join(templates)}> " if templates else ""
        result = _TYPES.get(ast.unparse(self._tree.returns), "auto")
        head = f"{template}INLINE {result} {self._name}({', '.join(parameters)})"
        body = self._tree.body[1:] if ast.get_docstring(self._tree) else self._tree.body
        return "\n".join([*self._block(head, body), ""])

    def _block(self, head: str, body: list[ast.stmt], *declared: str) -> Iterator[str]:
        self._scopes.append(set(declared))
        yield f"{head} {{".lstrip()
        yield from (f"  {line}" for statement in body for line in self._statement(statement))
        yield "}"
        self._scopes.pop()

    def _statement(self, node: ast.stmt) -> Iterator[str]:
        match node:
            case ast.Assign([ast.Name(name)], value):
                yield self._assignment(name, self._expression(value))
            case ast.Assign([ast.Tuple(targets)], value):
                yield from self._unpacking(targets, value)
            case ast.AugAssign(ast.Name(name), operator, value):
                yield f"{name} {_OPERATORS[type(operator)]}= {self._expression(value)};"
            case ast.Expr(ast.Call() as call):
                yield f"{self._expression(call)};"
            case ast.If(condition, body, otherwise):
                yield from self._block(f"if ({self._expression(condition)})", body)
                yield from self._block("else", otherwise) if otherwise else ()
            case ast.For(ast.Name(name), ast.Call(ast.Name("range"), bounds), body, []) if not self._is_local(name):
                yield from self._block(self._loop(name, [self._expression(bound) for bound in bounds]), body, name)
            case ast.For(ast.Tuple() as targets, ast.Tuple(cases), body, []):
                for values in cases:
                    yield from self._block("", [ast.Assign([targets], values, lineno=node.lineno), *body])
            case ast.Return(None):
                yield "return;"
            case ast.Return(ast.Tuple(values)):
                yield f"return Numbers<{len(values)}>{{{{{', '.join(map(self._expression, values))}}}}};"
            case ast.Return(ast.expr() as value):
                yield f"return {self._expression(value)};"
            case ast.Continue():
                yield "continue;"
            case _:
                raise self._refusal(node)

    def _loop(self, name: str, bounds: list[str]) -> str:
        """Python reads the end of a range once."""
        start, stop = ["0", *bounds] if len(bounds) == 1 else bounds[:2]
        condition, step = {(): ("<", "++"), ("(-1)",): (">", "--")}[tuple(bounds[2:])]
        return f"ROLLED for (int {name} = {start}, end_{name} = {stop}; {name} {condition} end_{name}; {step}{name})"

    def _unpacking(self, targets: list[Any], value: ast.expr) -> Iterator[str]:
        names = [target.id for target in targets]
        if isinstance(value, ast.Tuple):
            for position, part in enumerate(value.elts):  # they are assigned in turn
                if {each.id for each in ast.walk(part) if isinstance(each, ast.Name)} & set(names[:position]):
                    raise self._refusal(value)
            parts = [self._expression(part) for part in value.elts]
        else:
            whole = self._expression(value)
            if isinstance(value, ast.Call):
                yield f"const auto {names[0]}_and_others = {whole};"
                whole = f"{names[0]}_and_others.items"
            parts = [f"{whole}[{position}]" for position in range(len(names))]
        yield from (self._assignment(name, part) for name, part in zip(names, parts, strict=True) if name != "_")

    def _assignment(self, name: str, value: str) -> str:
        declaration = "" if self._is_local(name) else "auto "
        self._scopes[-1].add(name)
        return f"{declaration}{name} = {value};"

    def _expression(self, node: ast.expr) -> str:
        translate = self._expression
        match node:
            case ast.Constant(int() | float() as value):
                return literal(value)
            case ast.Name(name):
                return name if self._is_local(name) else literal(self._globals[name])
            case ast.Attribute(ast.Name("np"), "inf"):
                return literal(math.inf)
            case ast.Attribute(owner, field):
                return f"{translate(owner)}.{field}"
            case ast.Subscript(matrix, ast.Slice(ast.expr() as first, None, None)):
                return f"from_row({translate(matrix)}, {translate(first)})"
            case ast.Subscript(ast.Attribute(_, "shape") as shape, axis):
                return f"{translate(shape)}[{translate(axis)}]"
            case ast.BinOp(left, operator, right) | ast.Compare(left, [operator], [right]):
                return f"({translate(left)} {_OPERATORS[type(operator)]} {translate(right)})"
            case ast.BoolOp(operator, operands):
                return f"({f' {_OPERATORS[type(operator)]} '.join(map(translate, operands))})"
            case ast.UnaryOp(operator, operand):
                return f"({_OPERATORS[type(operator)]}{translate(operand)})"
            case ast.IfExp(condition, chosen, otherwise):
                return f"({translate(condition)} ? {translate(chosen)} : {translate(otherwise)})"
            case ast.Call(ast.Name(name), arguments, []):
                return (
                    f"{_BUILT_IN.get(name) or self._add(self._globals[name])}({', '.join(map(translate, arguments))})"
                )
        raise self._refusal(node)

    def _is_local(self, name: str) -> bool:
        return any(name in scope for scope in self._scopes)

    def _refusal(self, node: ast.AST) -> NotImplementedError:
        return NotImplementedError(f"In {self._name}, this has no translation to CUDA: {ast.unparse(node)}")
