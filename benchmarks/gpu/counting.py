"""What a compiled program asks of the card: kernels, waits for the host, operations and bytes."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from math import prod
from typing import Any, NamedTuple
from unittest.mock import patch

import jax
from jax._src.lib import _jax
from jax.extend.backend import get_backend
from jaxlib import _hlo

KERNEL = re.compile(r" (fusion|custom-call|copy|sort)\(")
LOOP = re.compile(r" while\(.*condition=(%[\w.-]+), body=(%[\w.-]+)")
ARRAY = re.compile(r"\b[a-z]+?(\d+)\[([\d,]*)\]")


class Loop(NamedTuple):
    body: str
    condition: str
    turns: int | None  # None if the card must tell the host after each
    name: str  # as `named_loops` gave it


@contextmanager
def named_loops(turns: Counter[str] | None = None) -> Iterator[None]:
    """Loops of unknown length that are traced here get a name, and count their `turns`."""
    while_loop, fori_loop = jax.lax.while_loop, jax.lax.fori_loop

    def named(loop: Callable[..., Any], *given: Any) -> Any:
        *bounds, body, first = given
        name = f"loop{body.__code__.co_firstlineno}"

        def counted(*carry: Any) -> Any:
            if turns is not None:
                jax.debug.callback(lambda: turns.update([name]))
            return body(*carry)

        with jax.named_scope(name):
            return loop(*bounds, counted, first)

    def fori(start: Any, stop: Any, *rest: Any, **options: Any) -> Any:
        if isinstance(stop, int):
            return fori_loop(start, stop, *rest, **options)
        return named(fori_loop, start, stop, *rest)

    with patch.multiple(jax.lax, while_loop=lambda *a: named(while_loop, *a), fori_loop=fori):
        yield


class Listing:
    """The text of a program that has been compiled for a GPU."""

    def __init__(self, text: str) -> None:
        found = re.findall(r"^(ENTRY )?((%[\w.-]+) .*?^\})", text, re.M | re.S)
        self.computations = {name: body for _, body, name in found}
        self.entry = next(name for is_entry, _, name in found if is_entry)
        self._inclusive = cache(self._analysed)

    def loops(self, name: str) -> list[Loop]:
        """Those directly in a computation."""
        found = []
        for line in self.computations[name].splitlines():
            if match := LOOP.search(line):
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                scope = re.search(r'(\w+)/while"', line)
                found.append(
                    Loop(match[2], match[1], known and int(known[1]), scope[1] if scope else "")
                )
        return found

    def totals(self, turns: Counter[str], name: str = "", times: float = 1) -> Counter[str]:
        """Of one launch, in which the loops of unknown length took these `turns` in all."""
        name = name or self.entry
        text, own = self.computations[name], Counter(self._inclusive(name))
        for loop in self.loops(name):
            own.subtract(self._inclusive(loop.body) + self._inclusive(loop.condition))
        own.update(self._of_libraries(text))
        own.update(kernels=len(KERNEL.findall(text)), waits=text.count(" conditional("))
        total = Counter({key: times * value for key, value in own.items()})
        for loop in self.loops(name):
            count = times * loop.turns if loop.turns else turns[loop.name]
            total.update(self.totals(turns, loop.body, count))
            if not loop.turns:
                total.update(self.totals(turns, loop.condition, count + times), waits=count + times)
        return total

    def _analysed(self, name: str) -> Counter[str]:
        """XLA's count, which takes each loop's body once."""
        wanted = [name]
        for each in wanted:
            called = re.findall(r"%[\w.-]+", self.computations[each])
            wanted += {c for c in called if c in self.computations and c not in wanted}
        others = [text for key, text in self.computations.items() if key in wanted[1:]]
        text = "\n".join(["HloModule part", *others, f"ENTRY {self.computations[name]}"])
        text = re.sub(r" ?stack_frame_id=\d+", "", text)
        found = _jax.hlo_module_cost_analysis(get_backend("cpu"), _hlo.hlo_module_from_text(text))
        operations = found.get("flops", 0) + found.get("transcendentals", 0)
        return Counter(operations=operations, bytes=found.get("bytes accessed", 0))

    @staticmethod
    def _of_libraries(text: str) -> Counter[str]:
        """XLA does not count the matrix products that it leaves to cuBLAS."""
        shapes, total = {}, Counter[str]()
        for name, line in re.findall(r"(%[\w.-]+) = (.*)", text):
            if match := ARRAY.search(line):
                shapes[name] = int(match[1]) // 8, [int(n) for n in match[2].split(",") if n]
            if "__cublas" in line:
                left, right = re.findall(r"%[\w.-]+", line)[:2]
                axis = re.search(r'"lhs_contracting_dimensions":\["(\d+)"', line)
                assert axis is not None
                total["operations"] += 2 * prod(shapes[name][1]) * shapes[left][1][int(axis[1])]
                total["bytes"] += sum(
                    shapes[n][0] * prod(shapes[n][1]) for n in (name, left, right)
                )
        return total
