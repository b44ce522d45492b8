"""Look for error floors: every decoder with its defaults, on a code of each standard family."""

import bethejax as bj
from benchmarks.common import run_parts
from benchmarks.speed import mackay

DECODERS = {
    "BP": bj.BP(),
    "CCCP": bj.CCCP(),
    "BL": bj.BL(),
    "float min-sum": bj.BP(rule="min-sum", weights=0.75, schedule="layered"),
    "IntegerMinSum": bj.IntegerMinSum(),
    "the same, flooding": bj.IntegerMinSum(schedule="flooding"),
    "Relay": bj.Relay(),
}
# These eliminate the whole matrix, which suits a few thousand bits at most.
WITH_OSD = {"OSD(BP)": bj.OSD(bj.BP())} | {
    name: bj.preset(name) for name in ("near-ml", "near-ml-short", "quantum")
}


def floors() -> None:
    """Block errors on all bits, within 200 steps, at two levels well above each waterfall."""
    cases = [
        (bj.nr_code(512, 1024), [3.5, 6], 4000),
        (bj.wifi_code(648, "1/2"), [4, 6], 4000),
        (bj.wimax_code(576, "3/4A"), [5, 7], 4000),
        (bj.dvb_s2_code(16200, "1/2"), [3, 5], 256),
        (bj.ccsds_code(128), [6, 8], 4000),
        (bj.ar4ja_code(1024, "1/2"), [3, 6], 2000),
    ]
    for code, levels, frames in cases:
        print(f"{code.standard.name}: errors at {levels} dB", flush=True)
        for name, decoder in (DECODERS | (WITH_OSD if code.num_bits < 3000 else {})).items():
            own = frames // 8 if name.startswith("near-ml") else frames  # they search every frame
            points = bj.sweep(code, decoder, levels, max_frames=own, max_steps=200)
            print(f"    {name:<20}", *(f"{x.block_errors:>5}/{own}" for x in points), flush=True)


def integers() -> None:
    """Levels 0.15 dB apart bound the loss against float min-sum."""
    floats = bj.BP(rule="min-sum", weights=0.75, schedule="layered")
    decoders = {"float": floats, "integer": bj.IntegerMinSum()}
    print(bj.sweep(mackay(), decoders, [2.0, 2.15, 2.5, 2.65], max_frames=50_000))


def families() -> None:
    """Settings of integer min-sum for each family, in its waterfall and within 100 steps."""
    decoders = {
        "default": bj.IntegerMinSum(),
        "scale 0.875": bj.IntegerMinSum(scale=0.875),
        "offset": bj.IntegerMinSum(scale=1, offset=1, llr_step=0.5),
        "float": DECODERS["float min-sum"],
    }
    cases = [
        (bj.nr_code(512, 1024), 1.75, 4000),
        (bj.nr_code(8448, 25344), 0.75, 256),
        (bj.wifi_code(1944, "1/2"), 1.5, 4000),
        (bj.wimax_code(2304, "1/2"), 1.5, 4000),
        (bj.dvb_s2_code(64800, "1/2"), 1.5, 128),
        (bj.ccsds_code(512), 2.5, 4000),
        (bj.ar4ja_code(1024, "1/2"), 1.5, 4000),
    ]
    for code, level, frames in cases:
        points = bj.sweep(code, decoders, level, max_frames=frames)
        counts = {point.decoder: point.block_errors for point in points}
        print(f"{code.standard.name} at {level} dB, {frames} frames: {counts}", flush=True)


if __name__ == "__main__":
    parts = floors, integers, families
    run_parts("studies.defaults", {part.__name__: (part, 1) for part in parts})
