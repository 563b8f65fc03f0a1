"""Look-up by name of algorithms, linear solvers and gallery problems, built in or plugged in."""

from collections.abc import Callable
from functools import cached_property, reduce
from importlib import import_module
from typing import Any, Generic, NamedTuple, TypeVar

from equilib.errors import InvalidOption, PluginError, suggest

T = TypeVar("T")
Registered = TypeVar("Registered")


class _Claim(NamedTuple):
    """Someone's claim to a name: where the object lives, and who says so."""

    target: str
    owner: str


def _target(point: Any) -> str:
    """An entry point's object, without the spaces and extras that the standard allows."""
    try:
        return f"{point.module}:{point.attr or ''}"
    except (AttributeError, AssertionError, ValueError):  # Loading it will say what is wrong.
        return point.value


class Registry(Generic[T]):
    """The names of one entry-point group. No plug-in is imported until asked for."""

    def __init__(self, kind: str, group: str, base: type | None = None) -> None:
        self._kind, self._group, self._base = kind, group, base
        self._built_in: dict[str, _Claim] = {}
        self._loaded: dict[str, T] = {}

    def include(self, name: str, item: Any) -> None:
        """Add a built-in. It is looked up, and can clash, like any plug-in."""
        self._built_in[name] = _Claim(f"{item.__module__}:{item.__qualname__}", "equilib")

    @cached_property
    def _claims(self) -> dict[str, list[_Claim]]:
        from importlib.metadata import entry_points

        claims = {name: [claim] for name, claim in self._built_in.items()}
        for point in entry_points(group=self._group):
            owner = point.dist.name if point.dist else point.value
            claims.setdefault(point.name, []).append(_Claim(_target(point), owner))
        return claims

    def available(self) -> list[str]:
        """Every name, built-ins first. Plug-ins are listed without being imported."""
        return list(self._claims)

    def get(self, name: str) -> T:
        """What is registered under `name`.

        Parameters
        ----------
        name : one of `available()`
        """
        if name not in self._loaded:
            self._loaded[name] = self._load(name)
        return self._loaded[name]

    def register(self, name: str) -> Callable[[Registered], Registered]:
        """A decorator that registers its object under `name`, for this process.

        Parameters
        ----------
        name : what users will ask for
        """
        if not isinstance(name, str):
            raise PluginError('Give a name, as in @register("my-method").')

        def decorate(item: Any) -> Any:
            claim = _Claim(f"{item.__module__}:{item.__qualname__}", item.__module__)
            # The same definition may come again: a notebook's cell is run many times.
            rivals = [old for old in self._claims.get(name, []) if old.target != claim.target]
            if rivals:
                raise self._clash(name, [*rivals, claim])
            self._loaded[name] = self._admit(name, item)
            self._claims[name] = [claim]
            return item

        return decorate

    def _load(self, name: str) -> T:
        if name not in self._claims:
            raise InvalidOption(f"Unknown {self._kind} {name!r}. {suggest(name, self._claims)}")
        claims = self._claims[name]
        if len({claim.target for claim in claims}) > 1:
            raise self._clash(name, claims)
        try:
            module, _, path = claims[0].target.partition(":")
            item = reduce(getattr, filter(None, path.split(".")), import_module(module))
        except (Exception, SystemExit) as error:
            raise PluginError(
                f"The {self._kind} {name!r} from {claims[0].owner} does not load: "
                f"{type(error).__name__}: {error}"
            ) from error
        return self._admit(name, item)

    def _admit(self, name: str, item: Any) -> T:
        if name == "auto":
            raise PluginError(f"The {self._kind} name 'auto' is reserved.")
        if self._base is None:
            if not callable(item):
                raise PluginError(f"The {self._kind} {name!r} must be a function.")
        elif not (isinstance(item, type) and issubclass(item, self._base)):
            raise PluginError(f"The {self._kind} {name!r} must subclass {self._base.__name__}.")
        elif missing := sorted(getattr(item, "__abstractmethods__", ())):
            raise PluginError(f"The {self._kind} {name!r} does not define {', '.join(missing)}.")
        elif "name" not in vars(item):
            item.name = name  # type: ignore[attr-defined]
        return item

    def _clash(self, name: str, claims: list[_Claim]) -> PluginError:
        rivals = " and ".join(f"{claim.owner} ({claim.target})" for claim in claims)
        return PluginError(f"The {self._kind} name {name!r} is claimed by {rivals}. Rename one.")
