"""The parameters of a model in a setting, and checks on values that users give for them."""

from collections.abc import Mapping
from numbers import Real

import numpy as np

from geocausal.core.data.catalogue import Setting
from geocausal.core.models import Model, kinds
from geocausal.core.numerics.parameters import Parameter
from geocausal.core.theta import Theta
from geocausal.errors import InputError, listing, suggestion
from geocausal.messages import Message, keyword


def all_parameters(model: Model, setting: Setting) -> list[Parameter]:
    """List the background's rates, the model's parameters and the background's coefficients."""
    rates = [
        Parameter("mu_0", "background events per unit time, with no cell treated"),
        model.mechanism.treated_rate,
    ]
    if setting.schedule.throughout:
        rates = [Parameter("mu_0", "background events per unit time, at a dose of zero")]
    if setting.own_rate:
        rates.append(Parameter("mu_pre", "the same, before treatment"))
    covariates = setting.field.parameters(0.0, setting.end)
    if model.thins and not setting.field.is_shared:
        raise InputError(
            Message(
                "With {triggering='thinned'}, treatment multiplies the whole intensity, so a "
                "covariate has one coefficient with and without it. Give LogLinear {shared=True}, "
                "or use Flexible."
            )
        )
    effects = setting.schedule.parameters() + (setting.kinds.parameters() if setting.kinds else [])
    return rates + kinds.triggering_parameters(model, setting) + covariates + effects


def checked(values: object, parameters: list[Parameter], option: str) -> dict[str, float]:
    """Refuse unknown names and impossible values."""
    if values is None:
        return {}
    if not hasattr(values, "items"):
        raise InputError(f"{option} must be a dict of values by name, such as {{'mu_0': 2.0}}.")
    by_name = {parameter.name: parameter for parameter in parameters}
    for name, value in values.items():
        if name not in by_name:
            raise InputError(
                keyword(option) + f" names {name!r}, which is no parameter of this model. "
                f"{suggestion(name, by_name)}"
            )
        if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
            raise InputError(f"{option} gives {name} = {value!r}. Give a finite number.")
        parameter = by_name[name]
        number = float(value)
        if parameter.positive and (number < 0 or (number == 0 and not parameter.may_vanish)):
            least = "zero or more" if parameter.may_vanish else "positive"
            raise InputError(
                f"{option} gives {name} = {value}, which is impossible: {name} "
                f"({parameter.meaning}) must be {least}."
            )
    return {name: float(value) for name, value in values.items()}


def complete(values: Mapping[str, float], model: Model, setting: Setting, option: str) -> Theta:
    """Check that values are given for all the parameters."""
    parameters = all_parameters(model, setting)
    given = checked(values, parameters, option)
    missing = [parameter.name for parameter in parameters if parameter.name not in given]
    if missing:
        raise InputError(f"{option} lacks {listing(missing, 20)}. Give a value for each.")
    return Theta({**model.mechanism.defaults, **given})
