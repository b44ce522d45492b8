"""The transport block of 5G's shared channels: CRCs, segmentation and retransmissions."""

from bethejax.transport.block import TransportBlock, TransportResult, nr_transport_block
