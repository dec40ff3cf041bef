"""A .prb file is Python. Its values are worked out from its syntax, and nothing in it is run."""

import ast
import operator
from collections.abc import Callable, Iterator, Sized
from typing import Any

_MOST_ITEMS, _MOST_STEPS = 1 << 16, 1 << 19  # far more than any probe takes
_OPERATORS: dict[type, Callable] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul,
    ast.Div: operator.truediv, ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod,
    ast.USub: operator.neg, ast.UAdd: operator.pos,
}  # fmt: skip
_FUNCTIONS: dict[str, Callable] = {
    "range": range, "arange": range, "list": list, "array": list, "tuple": tuple, "dict": dict,
    "len": len, "zip": lambda *rows: list(zip(*rows, strict=False)),
    "enumerate": lambda items: list(enumerate(items)),
    **dict.fromkeys(["int", "int16", "int32", "int64"], int),
    **dict.fromkeys(["float", "float32", "float64"], float),
}  # fmt: skip


def channel_groups(text: bytes) -> dict[Any, dict[str, Any]]:
    names: dict[str, Any] = {}
    reader = _Reader()
    for statement in ast.parse(text).body:
        match statement:
            case ast.Assign(targets=[ast.Name(id=name)], value=value):
                try:
                    names[name] = reader.value(value, names)
                except ValueError as error:  # which matters only if the name is used
                    names[name] = error
            case ast.Import() | ast.ImportFrom() | ast.Expr(value=ast.Constant()):
                pass
            case ast.Expr(value=ast.Call(func=ast.Name(id="print"))):
                pass
            case _:
                raise _needs_running(statement)
    found = {name.lower(): value for name, value in names.items()}.get("channel_groups")
    if isinstance(found, ValueError):
        raise found
    if found is None:
        raise ValueError("it has no channel_groups")
    return found


def _needs_running(node: ast.stmt | ast.expr) -> ValueError:
    return ValueError(f"line {node.lineno} would have to be run; write its values out")


class _Reader:
    def __init__(self) -> None:
        self._steps = 0

    def value(self, node: ast.expr, names: dict[str, Any]) -> Any:
        result = self._worked_out(node, names)
        self._steps += 1 + (
            len(result)
            if isinstance(node, ast.Call | ast.BinOp) and isinstance(result, Sized)
            else 0
        )
        is_huge = isinstance(result, int) and abs(result) > 1 << 62
        if (
            self._steps > _MOST_STEPS
            or is_huge
            or (isinstance(result, Sized) and len(result) > _MOST_ITEMS)
        ):
            raise ValueError(f"line {node.lineno} makes more than any probe has")
        return result

    def _worked_out(self, node: ast.expr, names: dict[str, Any]) -> Any:
        def of(part: ast.expr) -> Any:
            return self.value(part, names)

        match node:
            case ast.Constant():
                return node.value
            case ast.Name() if node.id in names:
                if isinstance(names[node.id], ValueError):
                    raise names[node.id]
                return names[node.id]
            case ast.List() | ast.Tuple() | ast.Set():
                return [of(item) for item in node.elts]
            case ast.Dict() if None not in node.keys:
                return {of(k): of(v) for k, v in zip(node.keys, node.values, strict=True) if k}
            case ast.Subscript():
                return of(node.value)[of(node.slice)]
            case ast.UnaryOp() if type(node.op) in _OPERATORS:
                return _OPERATORS[type(node.op)](of(node.operand))
            case ast.BinOp() if type(node.op) in _OPERATORS:
                left, right = of(node.left), of(node.right)
                if all(isinstance(side, int | float) for side in (left, right)):
                    return _OPERATORS[type(node.op)](left, right)
                # Lists join, as ranges did in Python 2. NumPy's arrays would not.
                if isinstance(node.op, ast.Add) and "np." not in ast.unparse(node):
                    return [*left, *right]
            case ast.Call(func=ast.Name(id=name) | ast.Attribute(value=ast.Name(), attr=name)) if (
                name in _FUNCTIONS
            ):
                named = {str(word.arg): of(word.value) for word in node.keywords if name == "dict"}
                return _FUNCTIONS[name](*map(of, node.args), **named)
            case ast.ListComp() | ast.GeneratorExp():
                return [self.value(node.elt, own) for own in self._loop(node.generators, names)]
            case ast.DictComp():
                return {
                    self.value(node.key, own): self.value(node.value, own)
                    for own in self._loop(node.generators, names)
                }
        raise _needs_running(node)

    def _loop(self, loops: list[ast.comprehension], names: dict[str, Any]) -> Iterator[dict]:
        if not loops:
            yield names
            return
        target, items, conditions = loops[0].target, loops[0].iter, loops[0].ifs
        targets = target.elts if isinstance(target, ast.Tuple) else [target]
        words = [each.id for each in targets if isinstance(each, ast.Name)]
        if conditions or len(words) < len(targets):
            raise _needs_running(target)
        for item in self.value(items, names):
            values = item if isinstance(target, ast.Tuple) else [item]
            yield from self._loop(loops[1:], names | dict(zip(words, values, strict=True)))
