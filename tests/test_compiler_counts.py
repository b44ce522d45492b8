"""The reader of compiled programs that `make accelerators` relies on, against counts by hand."""

from benchmarks.accelerators import hlo

TEXT = """
%fetch (p0: f32[100,8], p1: s32[5]) -> f32[5,8] {
  %p0 = f32[100,8]{1,0} parameter(0)
  %p1 = s32[5]{0} parameter(1)
  ROOT %g = f32[5,8]{1,0} gather(%p0, %p1), offset_dims={1}
}

%put (q0: f32[100,8], q1: s32[5], q2: f32[5,8]) -> f32[100,8] {
  %q0 = f32[100,8]{1,0} parameter(0)
  %q1 = s32[5]{0} parameter(1)
  %q2 = f32[5,8]{1,0} parameter(2)
  ROOT %s = f32[100,8]{1,0} scatter(%q0, %q1, %q2), to_apply=%last
}

%body (t: (f32[100,8], s32[5])) -> (f32[100,8], s32[5]) {
  %t = (f32[100,8]{1,0}, s32[5]{0}) parameter(0)
  %a = f32[100,8]{1,0} get-tuple-element(%t), index=0
  %i = s32[5]{0:T(128)S(1)} get-tuple-element(%t), index=1
  %rows = f32[5,8]{1,0:T(8,128)S(1)} fusion(%a, %i), calls=%fetch, x={"estimated_cycles":"7"}
  %new = f32[100,8]{1,0} fusion(%a, %i, %rows), kind=kInput, calls=%put
  ROOT %r = (f32[100,8]{1,0}, s32[5]{0}) tuple(%new, %i)
}

ENTRY %main (x: (f32[100,8], s32[5])) -> (f32[100,8], s32[5]) {
  %x = (f32[100,8]{1,0}, s32[5]{0}) parameter(0)
  ROOT %w = (f32[100,8]{1,0}, s32[5]{0}) while(%x), body=%body, y={"known_trip_count":{"n":"3"}}
}
"""


def test_gathers_and_scatters_count_the_rows_that_they_touch_once_for_each_trip():
    rows, index = 5 * 8 * 4, 5 * 4
    one_trip = hlo.Cost(2, bytes=4 * rows + 2 * index, main_bytes=2 * rows, cycles=7)
    assert hlo.Program(TEXT).cost() == one_trip.times(3)
