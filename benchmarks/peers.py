"""The decoders that we compare with. Each maps (frames, bits) of our LLRs to its decisions."""

import importlib.util
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import bethejax as bj


def has(package: str) -> bool:
    if importlib.util.find_spec(package) is None:
        print(f"skipped: {package} is not installed; it comes with the extra 'bench'")
        return False
    return True


def textbook(code: bj.Code, steps: int) -> Callable[[Any], Any]:
    """BP as one would first write it in JAX, for checks of one degree. Returns LLRs."""
    bits = code.to_matrix().sorted_indices().indices.reshape(code.num_checks, -1).T

    def one_frame(llr: jax.Array) -> jax.Array:
        def step(state: Any, _: None) -> tuple[Any, None]:
            t = jnp.tanh(state[1] / 2)
            u = 2 * jnp.arctanh(jnp.clip(t.prod(0) / (t + 1e-30), -0.999999, 0.999999))
            total = llr + jax.ops.segment_sum(u.ravel(), bits.ravel(), len(llr))
            return (total, total[bits] - u), None

        return jax.lax.scan(step, (llr, llr[bits]), length=steps)[0][0]

    return jax.jit(jax.vmap(one_frame))


def sionna(
    code: bj.Code, steps: int, is_weighted: bool = False, is_compiled: bool = False
) -> Callable[[Any, bool], np.ndarray]:
    """Sionna's flooding sum-product. Returns LLRs, after a backward pass if asked."""
    import torch
    from sionna.phy.fec.ldpc import LDPCBPDecoder
    from sionna.phy.fec.ldpc.utils import WeightedBPCallback

    torch.set_num_threads(1)
    matrix = scipy.sparse.csr_matrix(code.to_matrix())
    weights = [WeightedBPCallback(code.num_edges)] if is_weighted else None
    decoder = LDPCBPDecoder(
        matrix, cn_update="boxplus", hard_out=False, num_iter=steps, v2c_callbacks=weights
    )
    call = torch.compile(decoder) if is_compiled else decoder

    def run(llr: np.ndarray, backward: bool) -> np.ndarray:
        with torch.set_grad_enabled(backward):
            logits = call(torch.tensor(-llr, requires_grad=backward))
        if backward:
            torch.nn.functional.softplus(logits).sum().backward()
        return -logits.detach().numpy()

    return run


def ldpc(code: bj.Code, steps: int, osd_order: int | None = None) -> Callable[[Any], np.ndarray]:
    """The ldpc package's sum-product, frame by frame; with an order, its combination sweep too."""
    from ldpc import BpDecoder, BpOsdDecoder

    matrix = scipy.sparse.csr_matrix(code.to_matrix())
    settings = {"error_rate": 0.1, "max_iter": steps, "bp_method": "product_sum"}
    if osd_order is None:
        decoder = BpDecoder(matrix, input_vector_type="syndrome", **settings)
    else:
        decoder = BpOsdDecoder(matrix, osd_method="osd_cs", osd_order=osd_order, **settings)

    def run(llrs: np.ndarray) -> np.ndarray:
        words = (llrs < 0).astype(np.uint8)
        syndromes = (words @ matrix.T % 2).astype(np.uint8)
        doubts = 1 / (1 + np.exp(np.abs(llrs.astype(float))))
        for word, syndrome, doubt in zip(words, syndromes, doubts, strict=True):
            decoder.update_channel_probs(doubt)
            word ^= decoder.decode(syndrome)
        return words

    return run
