"""A table from the names of aten's operations to what each becomes."""

from collections.abc import Callable
from typing import Any, TypeVar

Rule = TypeVar("Rule", bound=Callable[..., Any])


class Rules(dict[str, Callable[..., Any]]):
    def add(self, *names: str) -> Callable[[Rule], Rule]:
        """A decorator. A name has its overload too, if only that one is meant."""

        def register(rule: Rule) -> Rule:
            self.update(dict.fromkeys(names, rule))
            return rule

        return register
