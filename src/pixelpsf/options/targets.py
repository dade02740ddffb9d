"""A class or function that a config names by its `_target_`, with its options."""

import inspect
import pkgutil
from dataclasses import dataclass, field
from typing import Any

from pixelpsf.errors import InputError, first_line


@dataclass(frozen=True)
class Target:
    """A deferred call. Nothing is imported before `build`, so a file may safely hold one.

    Attributes
    ----------
    name : str
        The dotted path of a class or function.
    options : dict
        Its keyword arguments, as plain values.
    """

    name: str
    options: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def from_config(cls, group: str, node: Any) -> "Target":
        """Read the dict `node` of a config `group`, such as "optimizer"."""
        if not isinstance(node, dict) or not isinstance(node.get("_target_"), str):
            raise InputError(f"{group} needs a _target_, such as package.module.Class")
        return cls(node["_target_"], {key: v for key, v in node.items() if key != "_target_"})

    def build(self, *arguments: Any, **offered: Any) -> Any:
        """Call it with `arguments`, its options, and whichever of `offered` its signature names."""
        try:
            target = pkgutil.resolve_name(self.name)
            named = inspect.signature(target).parameters
            taken = {key: value for key, value in offered.items() if key in named}
            return target(*arguments, **(taken | self.options))
        except (ImportError, AttributeError, TypeError, ValueError) as error:
            raise InputError(f"{self.name}: {first_line(error)}") from error
