"""The decoder contract and the update rules, one to a file."""

from bethejax.decoders.bl_amendments import BL
from bethejax.decoders.bp_variants import BP
from bethejax.decoders.cccp_counting import CCCP
from bethejax.decoders.contract import Decoder, Needs
from bethejax.decoders.descent import scale_by_fisher
from bethejax.decoders.integer import IntegerMinSum
from bethejax.decoders.relay import Relay
