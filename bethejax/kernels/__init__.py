"""What a step is made of: the `Graph`, check rules, layers, and fields held as odds."""

from bethejax.kernels.check_rules import (
    box_plus,
    box_sum,
    min_sum,
    saturating_sum,
    sign,
    sum_product,
)
from bethejax.kernels.devices import count_each, stage, written_for
from bethejax.kernels.fields import Decision, Fields, distance
from bethejax.kernels.graph import Graph
from bethejax.kernels.layers import Layer, Layers, tabulate
from bethejax.kernels.nodes import any_in_checks
from bethejax.kernels.odds import (
    CERTAIN,
    ODDS_LIMIT,
    Field,
    as_field,
    clip,
    is_negative,
    prior_odds,
)
from bethejax.kernels.orders import inverse
