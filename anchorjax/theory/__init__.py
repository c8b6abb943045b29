"""The theorems as functions: rates, merging bounds and Lyapunov functions.

`bound`, `squared_distance_bound`, `squared_merging_bound`, `summability_bound` and
`step_size_range` take a method and a problem. `lyapunov` and `summand` are statistics
for a driver's `record`. The rest are single theorems on plain numbers, which broadcast.

Outside a proven range there is no bound: concrete scalars raise a ValueError, and
traced or batched numbers give NaN.
"""

from anchorjax.theory._bounds import (
    bound,
    squared_distance_bound,
    squared_merging_bound,
    step_size_range,
    summability_bound,
)
from anchorjax.theory._distances import (
    apg_squared_merging,
    aps_squared_merging,
    eag_squared_merging,
    feg_squared_merging,
    halpern_squared_distance,
    sm_eag_squared_distance,
    sm_eag_squared_merging,
)
from anchorjax.theory._lyapunov import lyapunov, summand
from anchorjax.theory._ranges import StepSizeRange
from anchorjax.theory._rates import (
    apg_residual,
    aps_residual,
    eag_residual,
    eag_v_residual,
    feg_residual,
    halpern_displacement,
    oc_halpern_residual,
    ohm_residual,
    sm_eag_residual,
)

__all__ = [
    "StepSizeRange",
    "apg_residual",
    "apg_squared_merging",
    "aps_residual",
    "aps_squared_merging",
    "bound",
    "eag_residual",
    "eag_squared_merging",
    "eag_v_residual",
    "feg_residual",
    "feg_squared_merging",
    "halpern_displacement",
    "halpern_squared_distance",
    "lyapunov",
    "oc_halpern_residual",
    "ohm_residual",
    "sm_eag_residual",
    "sm_eag_squared_distance",
    "sm_eag_squared_merging",
    "squared_distance_bound",
    "squared_merging_bound",
    "step_size_range",
    "summability_bound",
    "summand",
]
