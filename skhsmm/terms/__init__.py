"""What a parameter depends on: covariates, smooth functions of them, the clock, and the past.

An estimator's ``terms`` is a dict of lists of these, in which a column's name stands for `Linear`.
Each term makes some columns, and each state has a coefficient for each of them. Their sum is added
to the parameter on the scale of its link.

=========================  =========================================  ======================
key                        link                                       in ``params_``
=========================  =========================================  ======================
``"emission_mean"``        the family's: identity, log or logit       ``emission_coef``
``"emission_<name>"``      log for a spread, logit for a share, and   ``emission_<name>_coef``
                           multinomial logit for ``probabilities``
``"dwell_mean"``           log of the mean dwell less 1               ``dwell_mean_coef``
``"hazard"``               logit of the chance that a visit ends      ``hazard_coef``
``"transitions"``          multinomial logit of where it goes next    ``transition_coef``
=========================  =========================================  ======================

``"emission_sd[step]"`` acts on the observed column ``step`` alone. The coefficients of a column's
own `Lag` end in ``_ar`` in place of ``_coef``. The terms of a row rule the move to the next row.

Under terms on ``"dwell_mean"``, a row's hazards are those of the dwell law with that row's mean.
This stretches time, which a shift of the ``"hazard"`` cannot. The mean can move by a factor of up
to 15 either way.
"""

from ._base import Term
from ._covariates import Factor, Linear, Spline
from ._lag import Lag
from ._memory import Memory
from ._periodic import Periodic
from ._steps import Steps

__all__ = ["Factor", "Lag", "Linear", "Memory", "Periodic", "Spline", "Steps", "Term"]
