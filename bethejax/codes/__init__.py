"""Parity-check matrices: storage, constructions, algebra and encoding."""

from bethejax.codes.buckets import bucketed
from bethejax.codes.code import (
    NOT_BINARY,
    Code,
    Standard,
    binary_matrix,
    bit_positions,
    check_code,
    check_size,
    from_edges,
    has_repeats,
    is_sent_whole,
    refuse_symbols,
    sent_as,
    tanner_matrix,
    uncoded,
)
from bethejax.codes.constructions.algebraic import quasi_cyclic
from bethejax.codes.constructions.degrees import Degrees, nodes_per_edge
from bethejax.codes.constructions.gallager import GallagerEnsemble, draw_code
from bethejax.codes.constructions.protographs import Protograph, shares_of
from bethejax.codes.constructions.spin_models import SpinModel
from bethejax.codes.encoder import Encoder, random_codeword
from bethejax.codes.layering import RunShape
from bethejax.codes.layout import Groups, Layout, lay_out, node_degrees, slot_checks
