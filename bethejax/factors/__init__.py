"""Factors other than parity checks, and the graph on which a decoder meets them."""

from bethejax.factors.family import Factors, as_families, check_binary
from bethejax.factors.graph import FactorGraph, extended
from bethejax.factors.wiring import Wiring
