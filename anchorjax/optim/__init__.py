"""Optax transformations for min-max training, on the methods' own recurrences."""

from anchorjax.optim._aps import aps
from anchorjax.optim._extragradient import eag, extragradient, feg, sm_eag
from anchorjax.optim._flip import flip_gradients
from anchorjax.optim._state import (
    AnchoredState,
    APSState,
    ExtragradientState,
    ExtrapolatedState,
    get_iterate,
)
from anchorjax.optim._whole_steps import whole_steps
from anchorjax.optim._wrappers import anchored, extrapolated

__all__ = [
    "APSState",
    "AnchoredState",
    "ExtragradientState",
    "ExtrapolatedState",
    "anchored",
    "aps",
    "eag",
    "extragradient",
    "extrapolated",
    "feg",
    "flip_gradients",
    "get_iterate",
    "sm_eag",
    "whole_steps",
]
