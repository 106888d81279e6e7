//! Single instructions against answers worked out from the PTX manual.

use crate::harness::{Gpu, block_of, simulate};

/// Asserts that each fragment leaves its answer in `%r0`.
fn check(cases: &[(&str, u32)]) {
    simulate(&[], || {
        let gpu = Gpu::open();
        for &(fragment, want) in cases {
            let got = gpu.run(&format!("{fragment}; st.global.u32 [%base], %r0;"), block_of(1));
            assert_eq!(format!("{:#x}", got.unwrap()[0]), format!("{want:#x}"), "{fragment}");
        }
    });
}

#[test]
fn integer_arithmetic() {
    check(&[
        ("mul.hi.u32 %r0, 0xFFFFFFFF, 0xFFFFFFFF", 0xFFFF_FFFE),
        ("mul.hi.s32 %r0, -2, 0x40000001", !0),
        ("mul.hi.u64 %d0, -1, -3; cvt.u32.u64 %r0, %d0", 0xFFFF_FFFC),
        ("mul.hi.s16 %h0, -32768, 6; cvt.s32.s16 %r0, %h0", -3_i32 as u32),
        ("mul.wide.s16 %r0, -300, 300", -90_000_i32 as u32),
        ("mad.wide.u16 %r0, -1, 2, 0x10000", 0x2_FFFE),
        ("mad.wide.s32 %d0, -1, 2, 0x100000000; mov.b64 {%r0, _}, %d0", 0xFFFF_FFFE),
        ("add.u16 %h0, 0xFFFF, 3; shr.u16 %h0, %h0, 1; cvt.u32.u16 %r0, %h0", 1),
        ("add.s64 %d0, 0xFFFFFFFF, 1; mov.b64 {_, %r0}, %d0", 1),
        ("div.s32 %r0, -7, 2", -3_i32 as u32),
        ("rem.s32 %r0, -7, 2", !0),
        ("div.u32 %r0, 7, 0", !0),
        ("min.s32 %r0, -1, 1", !0),
        ("min.u32 %r0, -1, 1", 1),
        ("abs.s32 %r0, -5", 5),
    ]);
}

#[test]
fn bit_operations() {
    check(&[
        ("shl.b32 %r0, 1, 32", 0),
        ("shr.s32 %r0, -8, 99", !0),
        ("shr.s16 %h0, 0x8000, 4; cvt.u32.u16 %r0, %h0", 0xF800),
        ("shf.l.wrap.b32 %r0, 0x80000000, 1, 33", 3),
        ("shf.r.clamp.b32 %r0, 5, 9, 40", 9),
        ("bfe.u32 %r0, 0xABCD1234, 24, 16", 0xAB),
        ("bfe.s32 %r0, 0x00000A00, 8, 4", 0xFFFF_FFFA),
        ("bfe.s32 %r0, -1, 8, 0", 0),
        ("bfi.b32 %r0, 0xFFF, 0x12345678, 8, 8", 0x1234_FF78),
        ("prmt.b32 %r0, 0x33221100, 0xF7665544, 0xF541", 0xFF55_4411),
        ("lop3.b32 %r0, 0xF0, 0xCC, 0xAA, 0x6A", 0x6A),
        ("clz.b64 %r0, 0x100", 55),
        ("popc.b32 %r0, 0xF0F", 8),
        ("brev.b32 %r0, 6", 0x6000_0000),
        ("bfind.shiftamt.u32 %r0, 0x100", 23),
    ]);
}

#[test]
fn float_arithmetic() {
    check(&[
        // (1 + 2^-12)^2 - 1 keeps its 2^-24 only if it is fused.
        ("fma.rn.f32 %r0, 0f3F800800, 0f3F800800, -1.0", 0x3A00_0400),
        ("add.rp.f32 %r0, 1.0, 0f00000001", 0x3F80_0001),
        ("add.rz.f32 %r0, 1.0, 0f80000001", 0x3F7F_FFFF),
        ("fma.rm.f32 %r0, -1.0, 1.0, 0f80000001", 0xBF80_0001),
        ("sub.rm.f32 %r0, 1.0, 1.0", 0x8000_0000),
        ("mul.rz.f32 %r0, 0f7F7FFFFF, 2.0", 0x7F7F_FFFF),
        ("div.rz.f32 %r0, 1.0, 3.0", 0x3EAA_AAAA),
        ("div.full.f32 %r0, 1.0, 3.0", 0x3EAA_AAAB),
        ("div.approx.f32 %r0, 0f7F000000, 0f7F000000", 0),
        ("mul.f32 %r0, 0f00800000, 0.5", 0x0040_0000),
        ("mul.ftz.f32 %r0, 0f00800000, 0.5", 0),
        ("add.sat.f32 %r0, 0f7FC00000, 0.5", 0),
        ("max.f32 %r0, 0f7FC00000, 2.0", 0x4000_0000),
        ("min.f32 %r0, 0f00000000, 0f80000000", 0x8000_0000),
        ("copysign.f32 %r0, -1.0, 2.0", 0xC000_0000),
        ("ex2.approx.ftz.f32 %r0, -3.0", 0x3E00_0000),
        ("lg2.approx.f32 %r0, 16.0", 0x4080_0000),
        ("rsqrt.approx.f32 %r0, 4.0", 0x3F00_0000),
        ("cos.approx.f32 %r0, 0.0", 0x3F80_0000),
        ("sin.approx.f32 %r0, 0f3FC90FDB", 0x3F80_0000),
        ("tanh.approx.f32 %r0, -20.0", 0xBF80_0000),
        ("fma.rn.f64 %d0, 2.0, 3.0, 0d3FF0000000000000; cvt.rn.f32.f64 %r0, %d0", 0x40E0_0000),
        ("fma.rn.f16x2 %r0, 0x40003C00, 0x42004200, 0x3C00BC00", 0x4700_4000),
        ("fma.rn.relu.f16x2 %r0, 0xC0003C00, 0x42004200, 0", 0x0000_4200),
        ("max.f16x2 %r0, 0x7FFF3C00, 0xC0004000", 0xC000_4000),
    ]);
}

#[test]
fn conversions() {
    check(&[
        ("cvt.rni.s32.f32 %r0, 2.5", 2),
        ("cvt.rmi.s32.f32 %r0, -2.5", -3_i32 as u32),
        ("cvt.rpi.f32.f32 %r0, 2.25", 0x4040_0000),
        ("cvt.rzi.u32.f32 %r0, -2.5", 0),
        ("cvt.rzi.s32.f32 %r0, 0f7F800000", 0x7FFF_FFFF),
        ("cvt.rzi.s32.f32 %r0, 0f7FC00000", 0),
        ("cvt.rni.sat.u8.f32 %r0, 300.0", 255),
        ("cvt.sat.f32.f32 %r0, 1.5", 0x3F80_0000),
        ("cvt.sat.s8.s32 %r0, -200", -128_i32 as u32),
        ("cvt.s8.s32 %r0, 0x180", -128_i32 as u32),
        ("cvt.s64.s32 %d0, -1; mov.b64 {_, %r0}, %d0", !0),
        ("cvt.u64.u32 %d0, -1; mov.b64 {_, %r0}, %d0", 0),
        ("cvt.rn.f32.u32 %r0, 0xFFFFFFFF", 0x4F80_0000),
        ("cvt.rz.f32.u64 %r0, -1", 0x5F7F_FFFF),
        ("cvt.rn.f16x2.f32 %r0, 1.0, 65520.0", 0x3C00_7C00),
        ("cvt.rz.f16x2.f32 %r0, 1.0, 65520.0", 0x3C00_7BFF),
        ("cvt.rp.f16.f32 %h0, 0f00000001; cvt.f32.f16 %r0, %h0", 0x3380_0000),
        ("cvt.rn.f16.s32 %h0, -2; mov.b32 %r0, {%h0, 0}", 0xC000),
    ]);
}

#[test]
fn comparisons() {
    check(&[
        ("setp.lt.s32 %p0, -1, 0; selp.u32 %r0, 1, 2, %p0", 1),
        ("setp.lo.u32 %p0, -1, 0; selp.u32 %r0, 1, 2, %p0", 2),
        ("setp.ne.f32 %p0, 0f7FC00000, 1.0; selp.u32 %r0, 1, 2, %p0", 2),
        ("setp.neu.f32 %p0, 0f7FC00000, 1.0; selp.u32 %r0, 1, 2, %p0", 1),
        ("mov.pred %p1, -1; setp.eq.and.u64 %p0, 5, 5, !%p1; selp.u32 %r0, 1, 2, %p0", 2),
        ("mov.pred %p1, 0; not.pred %p1, %p1; xor.pred %p0, %p1, -1; selp.u32 %r0, 1, 2, %p0", 2),
        ("set.gt.f16x2.f16x2 %r0, 0x40003C00, 0x3C004000", 0x3C00_0000),
        ("set.ge.u32.f32 %r0, 1.0, 1.0", !0),
    ]);
}

#[test]
fn moves_loads_and_stores() {
    check(&[
        ("mov.b32 %r0, 1; {.reg.b32 %r0, x; mov.b32 %r0, 2; mov.b32 x, %r0;} mov.b32 %r0, %r0", 1),
        ("mov.b32 {%h0, %h1}, 0x11112222; mov.b32 %r0, {%h1, %h0}", 0x2222_1111),
        ("st.global.v4.u8 [%base+4], {1, 2, 3, 0x180}; ld.global.u32 %r0, [%base+4]", 0x8003_0201),
        ("st.global.u32 [%base+4], 0x80030201; ld.global.nc.s8 %r0, [%base+7]", 0xFFFF_FF80),
        ("st.global.u32 [%base+4], -2; ld.global.s32 %d0, [%base+4]; mov.b64 {_, %r0}, %d0", !0),
        ("st.shared.v2.u64 [dynamic], {1, 0x500000000}; ld.shared.u32 %r0, [dynamic+12]", 5),
        ("st.shared.u64 [dynamic], 0x4000300020001; ld.shared.v4.u16 {_, _, %r0, _}, [dynamic]", 3),
        ("cvta.shared.u64 %d0, dynamic; st.u32 [%d0+8], 9; ld.shared.u32 %r0, [dynamic+8]", 9),
        ("cvta.param.u64 %d0, buffer; ld.u64 %d1, [%d0]; set.eq.u32.u64 %r0, %d1, %base", !0),
        ("mov.u64 %d0, table; ld.const.u32 %r0, [%d0+4]", 2),
        (".shared .align 4 .b8 fixed[20]; mov.u32 %r0, dynamic", 32),
        ("st.global.u32 [%base], 4; atom.global.exch.b32 %r0, [%base], 6", 4),
        ("st.u32 [%base], 4; atom.cas.b32 %r1, [%base], 4, 6; ld.u32 %r0, [%base]", 6),
        ("st.u32 [%base], 4; red.global.min.s32 [%base], -1; ld.u32 %r0, [%base]", !0),
        (
            "st.global.u32 [%base+16], 0x44332211;
            cp.async.cg.shared.global [dynamic], [%base+16], 16, 3;
            cp.async.wait_all; ld.shared.u32 %r0, [dynamic]",
            0x33_2211,
        ),
    ]);
}
