"""What tells the candidates apart: their short names, and the sizes among their settings."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ..estimators._pipelines import last_step

Setting = dict[str, Any]

_SMALLEST = {"n_states": 2, "n_harmonics": 1, "lags": 0, "order": 1}
"""The arguments that are sizes, each with the value below which there is no need to look."""


def labels(settings: Sequence[Setting]) -> list[str]:
    """A name for each candidate, such as ``dwell=poisson``."""
    names = []
    for setting in differences(settings):
        parts = (f"{name.split('__')[-1]}={_brief(value)}" for name, value in setting.items())
        names.append(", ".join(parts) or "as given")
    if len(set(names)) == len(names):
        return names
    return [f"{name} (candidate {i})" for i, name in enumerate(names)]


def differences(settings: Sequence[Setting]) -> list[Setting]:
    """The settings with whole estimators spelt out, less all that the candidates share."""
    if len(settings) == 1:
        return list(settings)
    spelt = [_spelt_out(setting) for setting in settings]

    def differs(name: str) -> bool:
        values = {repr(setting[name]) for setting in spelt if name in setting}
        is_in_grid = any(name in setting for setting in settings)
        is_absent = any(name not in setting for setting in spelt)
        return len(values) > 1 or (is_in_grid and is_absent)

    return [{name: value for name, value in one.items() if differs(name)} for one in spelt]


def _spelt_out(setting: Setting) -> Setting:
    if "estimator" not in setting:
        return setting
    estimator = setting["estimator"]
    prefix, model = last_step(estimator)
    spelt: Setting = {"estimator": type(model).__name__}
    spelt["steps"] = estimator[:-1] if prefix and len(estimator) > 1 else None
    spelt |= {prefix + name: value for name, value in model.get_params(deep=False).items()}
    spelt |= {name: value for name, value in setting.items() if name != "estimator"}
    return {name.removeprefix(prefix): value for name, value in spelt.items()}


def _brief(value: object) -> str:
    model = last_step(value)[1]
    if hasattr(model, "n_states"):
        return f"{type(model).__name__}({model.n_states}, {model.dwell}, {model.emission})"
    if hasattr(value, "steps"):
        return " + ".join(_brief(step) for _, step in value.steps)
    return " ".join(str(value).split())


def edges(settings: Sequence[Setting], best: int) -> list[str]:
    """The winner's sizes that are at the end of those offered, such as ``n_states=4``."""
    each = [dict(_sizes(setting)) for setting in differences(settings)]
    found = []
    for (name, smallest), value in each[best].items():
        offered = {sizes[name, smallest] for sizes in each if (name, smallest) in sizes}
        if len(offered) > 1 and (value == max(offered) or smallest < value == min(offered)):
            found.append(f"{name}={value}")
    return found


def _sizes(setting: Setting) -> Iterator[tuple[tuple[str, int], int]]:
    for name, value in setting.items():
        argument = name.split("__")[-1]
        if argument in _SMALLEST:
            yield (name, _SMALLEST[argument]), value
        elif argument == "terms" and isinstance(value, Mapping):
            for target, terms in value.items():
                for term in terms if isinstance(terms, list | tuple) else [terms]:
                    for size in [size for size in _SMALLEST if hasattr(term, size)]:
                        of_term = f"{type(term).__name__} on {target} with {size}"
                        yield (of_term, _SMALLEST[size]), getattr(term, size)
