"""The loop of `decode` in JAX. It is the definition, which the native engine must agree with."""

import jax.numpy as jnp

from bethejax.engines.decoding import Decoded, Decoding, attempt
from bethejax.engines.xla import lanes
from bethejax.machinery import Batch, make_plan, tiles
from bethejax.machinery.compiling import compiled, on_wide_vectors
from bethejax.machinery.runs import Attempt, on_either_arithmetic


def decode_flat(run: Decoding, batch: Batch) -> Decoded:
    """Each frame waits for a free lane of the tile, steps there until it is done, and leaves."""
    plan = make_plan(run.tiling, batch.num_edges, len(batch.llr))
    form = tiles.form_for(run.decoder, run.use_odds)

    def report(done: lanes.Outcome) -> Decoded:
        order = lanes.rows_of(batch, done.cargo).code.layout.bit_order
        bits, llr = tiles.unsort(done.bits, order), 2 * tiles.unsort(done.fields, order)
        return Decoded(bits.astype(jnp.int8), llr, done.is_codeword, done.steps)

    return lanes.run_batch(run.decoder, batch, form, plan, run.max_steps, report)


@on_wide_vectors
@compiled
@on_either_arithmetic
def xla_loop(run: Decoding, batch: Batch) -> Attempt:
    result = decode_flat(run, batch)
    return attempt(run, batch, result, batch.may_be_invalid(result.llr))
