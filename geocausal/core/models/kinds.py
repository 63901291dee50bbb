"""How the kinds of event trigger each other: a matrix of productivities, with one shape of kernel.

An untreated event of kind j has, on average, ``M_kj`` children of kind k. The model's own
productivity multiplies M. Its control productivity ``K_00`` is therefore held at 1, and ``K_11`` is
the ratio of a treated event's children to an untreated one's.

Each entry has a lognormal prior. With n the prior's mean number of children, and ``w_k`` the share
of the events that are of kind k, its centre is

    n · ([k = j] + w_k) / 2.

That lies midway between kinds that keep to themselves, and kinds that are dealt out by chance.

References
----------
Hawkes (1971). Spectra of some self-exciting and mutually exciting point processes. Biometrika 58,
83-90.
"""

from dataclasses import replace

import numpy as np

from geocausal.core.data.catalogue import Setting
from geocausal.core.data.schedule import Kinds
from geocausal.core.models.base import Model
from geocausal.core.numerics.derivatives import Factor
from geocausal.core.numerics.parameters import Parameter
from geocausal.core.runtime import Array
from geocausal.core.theta import Theta

_CONTROL, _TREATED = "K_00", "K_11"


def entry_names(kinds: Kinds) -> list[list[str]]:
    """Name the entries of M, by the child's kind and then the parent's."""
    return [[f"K_{parent}->{child}" for parent in kinds.names] for child in kinds.names]


def triggering_parameters(model: Model, setting: Setting) -> list[Parameter]:
    """List the model's parameters. With kinds, the entries of M replace its productivity."""
    own = {parameter.name: parameter for parameter in model.parameters()}
    if (kinds := setting.kinds) is None or not model.channels:
        return list(own.values())
    control = own.pop(_CONTROL)
    if _TREATED in own:
        meaning = "children of a treated event, over those of a control event"
        own[_TREATED] = replace(own[_TREATED], meaning=meaning)
    entries = [
        replace(control, name=name, meaning=f"children of kind {child} per event of kind {parent}")
        for child, row in zip(kinds.names, entry_names(kinds), strict=True)
        for parent, name in zip(kinds.names, row, strict=True)
    ]
    return entries + list(own.values())


def shared_out(values: dict[str, float], setting: Setting) -> dict[str, float]:
    """Turn a model's starting values into those for kinds, which are the priors' centres too."""
    if (kinds := setting.kinds) is None or _CONTROL not in values:
        return values
    centres = values[_CONTROL] * (np.eye(len(kinds.names)) + kinds.shares[:, None]) / 2
    entries = dict(
        zip(np.ravel(entry_names(kinds)).tolist(), centres.ravel().tolist(), strict=True)
    )
    return values | entries | {name: 1.0 for name in (_CONTROL, _TREATED) if name in values}


def matrix(theta: Theta, setting: Setting) -> Array:
    """Return M, by the child's kind and the parent's. Without kinds, its one entry is 1."""
    if setting.kinds is None or _CONTROL not in theta.values:
        return np.ones((1, 1))
    return np.array([[theta[name] for name in row] for row in entry_names(setting.kinds)])


def between(theta: Theta, setting: Setting, child: Array | int, parent: Array | None) -> Factor:
    """Return the entries of M for children and parents of some kinds."""
    if setting.kinds is None or parent is None:
        return Factor(1.0)
    names = entry_names(setting.kinds)
    slopes = {
        name: ((child == k) & (parent == j)).astype(np.float32)
        for k in np.unique(child)
        for j, name in enumerate(names[k])
        if name in theta.names
    }
    return Factor(matrix(theta, setting)[child, parent], slopes)


def children_by_entry(theta: Theta, setting: Setting) -> Factor:
    """Return each entry's part of the children of an average event."""
    if (kinds := setting.kinds) is None or _CONTROL not in theta.values:
        return Factor(np.ones(1))
    child, parent = np.divmod(np.arange(len(kinds.names) ** 2), len(kinds.names))
    return between(theta, setting, child, parent) * kinds.shares[parent]


def as_one_kind(theta: Theta, setting: Setting) -> Theta:
    """Return the values of a model without kinds whose average event has as many children."""
    if setting.kinds is None:
        return theta
    children = float(children_by_entry(theta.frozen(), setting).value.sum())
    names = [name for name in (_CONTROL, _TREATED) if name in theta.values]
    return theta.updated({name: theta[name] * children for name in names})


def spectral_radius(model: Model, theta: Theta, setting: Setting) -> float:
    """Return the growth of a cascade per generation."""
    of_kinds = np.abs(np.linalg.eigvals(matrix(theta, setting))).max()
    return float(of_kinds) * model.spectral_radius(theta.frozen(), setting.marks)
