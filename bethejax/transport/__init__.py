"""The transport block of 5G's shared channels: CRCs, segmentation and retransmissions."""

from bethejax.transport.block import TransportBlock, TransportResult, chain_of, nr_transport_block
