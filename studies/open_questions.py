"""What the paper leaves open: BL against its cap, against k, and against damped BP, at 2 dB."""

import bethejax as bj
from bethejax.paper.experiment import ENSEMBLE

DECODERS = {
    "BL": bj.BL(),
    **{f"BL cap {cap}": bj.BL(max_llr=cap) for cap in (6, 9, 16, 24, 40)},
    **{f"BL k {k}": bj.BL(k) for k in (0.1, 0.2, 0.4)},
    "BP": bj.BP(),
    "damped BP": bj.BP(damping=0.5),
}

if __name__ == "__main__":
    points = bj.sweep(ENSEMBLE, DECODERS, 2.0, max_frames=1500, max_steps=3000)
    print("decoder: errors after 100, 1,000 and 3,000 steps; paired test against BL")
    for point in points:
        errors = point.rates_after([100, 1000, 3000])[0] * point.frames
        print(
            f"{point.decoder:<12}",
            errors.round(),
            f"p = {bj.compare(point, points[0]).p_value:.2g}",
        )
